# A KubeRay job: a head, two workers, and one run. The result is printed in the job's log.
#
#     docker build -f deploy/Dockerfile --build-arg 'EXTRA=ray[default]' -t m2msched:kuberay .
#     kubectl apply -f deploy/rayjob.yaml
#     kubectl logs -f job/m2msched
#
# It needs KubeRay 1.6.0 or later. Push the image to where your cluster pulls from, and
# put its name below.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: m2msched
spec:
  # This line passes through a shell in the submitter pod. The job itself is given RAY_ADDRESS.
  entrypoint: m2msched run smart-metering --json
  shutdownAfterJobFinishes: true
  activeDeadlineSeconds: 3600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token # KubeRay makes a token for this cluster, and keeps it in a Secret.
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
        node-ip-address: $POD_IP
        object-store-memory: "268435456"
      template:
        spec: &pod
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            seccompProfile: { type: RuntimeDefault }
          containers:
            - name: ray
              image: m2msched:kuberay
              imagePullPolicy: IfNotPresent
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }
              resources:
                requests: { cpu: "1", memory: 4Gi }
                limits: { cpu: "2", memory: 4Gi }
              env:
                - name: POD_IP
                  valueFrom:
                    fieldRef: { fieldPath: status.podIP }
                - { name: RAY_USAGE_STATS_ENABLED, value: "0" }
                - { name: RAY_USAGE_STATS_REPORT_URL, value: "" }
                - { name: RAY_ENABLE_UV_RUN_RUNTIME_ENV, value: "0" }
                - { name: OMP_NUM_THREADS, value: "1" }
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams:
          node-ip-address: $POD_IP
          object-store-memory: "268435456"
        template:
          spec: *pod
