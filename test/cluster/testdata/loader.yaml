# It has no memory limit, and reads a file twice before it goes to sleep.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: loader
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: loader}
  template:
    metadata:
      labels: {app: loader}
    spec:
      hostNetwork: true
      terminationGracePeriodSeconds: 1
      containers:
        - name: loader
          image: busybox:1
          command:
            - sh
            - -ec
            - |
              dd if=/dev/zero of=/file bs=1M count=192 oflag=direct
              for pass in 1 2; do dd if=/file of=/dev/null bs=64k; done
              exec sleep 2d
