# A KubeRay job: a head, two workers, and one run. The result is one line of the job's log.
#
#     docker build -f deploy/Dockerfile --build-arg 'EXTRA=ray[default]' -t m2msched:kuberay .
#     kubectl apply -f deploy/rayjob.yaml
#     kubectl logs -f job/m2msched | grep '^{' > result.json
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
  # KubeRay gives this pod its command and the token. Its default one has no security context.
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: ray-job-submitter
          image: &image m2msched:kuberay
          imagePullPolicy: IfNotPresent
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          resources:
            requests: { cpu: 500m, memory: 200Mi }
            limits: { cpu: "1", memory: 1Gi }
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
          securityContext: *pod-security
          containers:
            - name: ray
              image: *image
              imagePullPolicy: IfNotPresent
              securityContext: *container-security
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
