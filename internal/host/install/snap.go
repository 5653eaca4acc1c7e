package install

// The Docker snap is confined: it runs no program of the host's, so it cannot be given the wrapper.
const (
	snapDaemon  = "/snap/docker/current/bin/dockerd"
	snapProblem = "the Docker snap cannot run cachebpf, and ignores its annotations"
	snapFix     = "after each start of a container, run: sudo cachebpf attach CONTAINER auto; or replace the snap with the package docker.io"
)

func (h *Host) hasOnlySnapDocker() bool {
	return h.executable(snapDaemon) && h.findProgram("dockerd") == ""
}
