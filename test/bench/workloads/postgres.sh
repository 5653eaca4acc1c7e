#!/bin/sh
# usage: postgres.sh fill SCALE SHARED_BUFFERS_MIB
#        postgres.sh read|write[-scan] CLIENTS TRANSACTIONS_EACH
# Works in the current folder, which has PostgreSQL in programs/. The second form leaves the server running.
set -eu
export PATH="$PWD/programs/bin:$PATH" PGDATA="$PWD/cluster" PGUSER=bench PGDATABASE=postgres LC_ALL=C
# The lab has built it to find its own files there.
exec 9<programs
# An abstract socket, since a path may be too long for one
PGHOST="@cachebpf-bench-$(stat -c %d-%i .)"
export PGHOST

start() {
	[ -e cluster/postmaster.pid ] || pg_ctl start --silent --timeout=3600 --log=cluster/log --options="-k $PGHOST"
}

if [ "$1" = fill ]; then
	# Anyone on the host can reach that socket.
	(umask 077 && od -An -N16 -tx /dev/urandom | tr -d ' ' >password)
	initdb --username=bench --pwfile=password --auth=scram-sha-256 --no-sync >/dev/null
	# The manual's advice is a quarter of the memory for shared_buffers.
	cat >>cluster/postgresql.conf <<-END
		shared_buffers = $3MB
		listen_addresses = ''
		max_connections = 20
		timezone = GMT
		log_timezone = GMT
	END
	start
	trap 'pg_ctl stop --silent && pg_resetwal cluster' EXIT
	PGPASSWORD=$(cat password) pgbench --initialize --quiet --scale="$2"
	exit
fi

PGPASSWORD=$(cat password)
export PGPASSWORD
start
# pgbench's select-only and simple-update, with skewed accounts. Its Zipf needs an exponent above 1.
{
	printf '%s\n' '\set aid 1 + permute(random_zipfian(0, 100000 * :scale - 1, 1.001), 100000 * :scale, 1)'
	case $1 in write*) printf '%s\n' 'BEGIN;' 'UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :aid;' ;; esac
	echo 'SELECT abalance FROM pgbench_accounts WHERE aid = :aid;'
	case $1 in write*) printf '%s\n' 'INSERT INTO pgbench_history VALUES (1, 1, :aid, 1, now());' 'END;' ;; esac
} >transaction.sql
echo >>runs
scale=$(psql -XAtc 'SELECT count(*) FROM pgbench_branches')
case $1 in
*-scan) psql -Xqc 'SELECT sum(abalance) FROM pgbench_accounts' & ;;
*) true & ;;
esac
pgbench --no-vacuum --protocol=prepared --file=transaction.sql --scale="$scale" --client="$2" --transactions="$3" --random-seed="$(wc -l <runs)"
wait $!
