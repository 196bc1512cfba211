# Runs as many replicas of `geo` as keep its app near the CPU that it requests. It needs the metrics server.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: geo
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: geo}
  minReplicas: 1
  maxReplicas: 4
  metrics:
    - type: ContainerResource
      containerResource:
        name: cpu
        container: app
        target: {type: Utilization, averageUtilization: 80}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 30 # the default of five minutes is long to watch
