# One run on a Ray cluster that KubeRay makes for it and removes afterwards. It needs KubeRay 1.6 or later: earlier
# ones probe with wget, which the image lacks. Push the image where the nodes can pull it, put its name and your
# bucket below, and then:
#
#   kubectl create secret generic raybary-storage --from-env-file=storage.env   # AWS_ACCESS_KEY_ID and the like
#   kubectl apply -f deploy/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: raybary
spec:
  # Only the head reads the model's file. For your own, add it to the image, or mount it from a ConfigMap.
  entrypoint: raybary fit /opt/raybary/numpyro_model.py 's3://my-bucket/data/*.parquet' --out s3://my-bucket/run
  # entrypoint: raybary combine 's3://my-bucket/subsets/*.csv' --likelihood powered --out s3://my-bucket/run
  backoffLimit: 2  # if the head is lost, a new cluster resumes from the checkpoint
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  rayClusterSpec:
    rayVersion: 2.61.0
    authOptions:
      mode: token  # KubeRay makes the token and keeps it in a Secret
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head runs the driver alone
      template:
        spec:
          securityContext: &pod-security
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          containers:
            - &container
              name: ray
              image: raybary:local
              envFrom:
                - secretRef: {name: raybary-storage}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
    workerGroupSpecs:
      - groupName: owners
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            securityContext: *pod-security
            containers:
              - *container
