// Package pagecache is the only code that knows how a kernel or a file system
// keeps its page cache. It loads the probes that see folios come, go and get
// used, sends their events to a Channel, a Sample or a Tap, drops victims, names files,
// and tests that on the running kernel. To other packages a file is an opaque number.
//
// It never looks at the kernel's version: distributions backport too much.
package pagecache

//go:generate ../cmd/bpf2go.sh -type cachebpf_channel -type cachebpf_queue -type cachebpf_victim -type cachebpf_event -type tap_event -type cachebpf_event_kind -type cachebpf_event_flag -type cachebpf_verdict -type cachebpf_file_system -type cachebpf_sleep -type controls -type cachebpf_reader -type last_reader -type reader_limit -type slot -type attention -type lookahead -type lru_walk -type walk_limit -type sample_thinning -type sampling -type sample_event -type sample_kind -type announcement -type view -type table_piece -type stretch probes bpf/probes.bpf.c
//go:generate ../cmd/bpf2go.sh tracer bpf/tracer.bpf.c
//go:generate ../cmd/bpf2go.sh -type description -type key_layout files bpf/files.bpf.c
