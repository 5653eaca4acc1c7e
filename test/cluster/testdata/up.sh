#!/bin/sh
# Starts a Kubernetes cluster of one node, on the guest's loopback interface.
set -eu
[ -e /lab/repo ] || { echo "this runs only in a guest of the lab" >&2; exit 1; }
dir=/run/cluster config=$HOME/.kube/config
mkdir -p $dir /etc/cni/net.d

start() {
	name=$1
	shift
	systemd-run --quiet --unit="$name" --property=Restart=always --property=RestartSec=2 "$(command -v "$name")" "$@"
}

# Pods use the node's network, so this only makes the node ready.
echo '{"cniVersion": "1.0.0", "name": "unused", "plugins": [{"type": "loopback"}]}' >/etc/cni/net.d/unused.conflist
# A busy emulated guest can stall for seconds.
cat >>/etc/containerd/config.toml <<END
plugin_registration_timeout = "60s"
plugin_request_timeout = "60s"

[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options = {SystemdCgroup = true}
END
systemctl restart containerd

token=$(cat /proc/sys/kernel/random/uuid)
echo "$token,admin,admin,system:masters" >$dir/tokens.csv
mkdir -p "$(dirname "$config")"
cat >"$config" <<END
current-context: lab
contexts: [{name: lab, context: {cluster: lab, user: admin}}]
clusters: [{name: lab, cluster: {server: "https://127.0.0.1:443", certificate-authority: $dir/apiserver.crt}}]
users: [{name: admin, user: {token: "$token"}}]
END
cat >$dir/kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
address: 127.0.0.1
cgroupDriver: systemd
makeIPTablesUtilChains: false
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
END

# With no kube-proxy, the API server itself takes the address and the port of its Service.
busybox ip address add 10.0.0.1/32 dev lo
start etcd --data-dir=$dir/etcd
start kube-apiserver --etcd-servers=http://127.0.0.1:2379 --cert-dir=$dir --token-auth-file=$dir/tokens.csv \
	--secure-port=443 --service-cluster-ip-range=10.0.0.0/24 --authorization-mode=RBAC \
	--advertise-address=127.0.0.1 --endpoint-reconciler-type=none --allow-privileged \
	--watch-cache=false --service-account-issuer=lab --service-account-key-file=$dir/apiserver.key \
	--service-account-signing-key-file=$dir/apiserver.key
curl --silent --insecure --fail --retry 200 --retry-delay 3 --retry-all-errors \
	--header "Authorization: Bearer $token" https://127.0.0.1:443/readyz

start kube-controller-manager --kubeconfig="$config" --leader-elect=false --secure-port=0 \
	--controllers=daemonset,deployment,replicaset,job,garbagecollector,nodelifecycle,root-ca-cert-publisher,serviceaccount \
	--root-ca-file=$dir/apiserver.crt --node-monitor-grace-period=10m
start kube-scheduler --kubeconfig="$config" --leader-elect=false --secure-port=0
start kubelet --kubeconfig="$config" --config=$dir/kubelet.yaml --hostname-override=127.0.0.1
