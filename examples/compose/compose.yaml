# IMAGE=busybox DIR=/usr/src docker compose up --detach
#
# A service that searches DIR again and again, with a policy and one of its parameters.
services:
  search:
    image: ${IMAGE:-busybox}
    command: [sh, -c, "while true; do grep -r TODO /src | wc -l; sleep 5; done"]
    volumes: ["${DIR:-.}:/src:ro"]
    network_mode: none
    mem_limit: 64m
    annotations:
      cachebpf.policy: mru
      cachebpf.param.skip: "32"
