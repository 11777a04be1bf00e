# A cluster on a pod network, which seldom carries multicast: hosts find each other through the
# first two pods' names, and everything goes by unicast. Put your simulator in place of `gak sub`.
#
# For multicast, give the pods hostNetwork or a macvlan interface, name that interface, and remove
# `multicast` and `peers`.
#
#   gak keygen cluster.key
#   kubectl create secret generic gak-key --from-file=cluster.key
#   kubectl apply -f gak.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: gak-config
data:
  gak.toml: |
    version = 1
    cluster = "range"
    interface = "eth0"
    multicast = false
    port = 7400
    peers = ["gak-0.gak-hosts", "gak-1.gak-hosts"]
    metrics = "0.0.0.0:9464"
    key_file = "key/cluster.key"
---
apiVersion: v1
kind: Service
metadata:
  name: gak-hosts
spec:
  clusterIP: None
  # A pod must be able to find its peers before it is ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: gak
  ports:
    - { name: gak, port: 7400, protocol: UDP }
    - { name: metrics, port: 9464 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gak
spec:
  serviceName: gak-hosts
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: gak
  template:
    metadata:
      labels:
        app.kubernetes.io/name: gak
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      # The variables that describe services would look like GAK_* settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: gak
          # Built from deploy/container, and pushed where your nodes can pull it.
          image: localhost/gak:0.1.0
          args: [sub, hello]
          env:
            - { name: GAK_CONFIG, value: /etc/gak/gak.toml }
            - name: GAK_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          ports:
            - { name: gak, containerPort: 7400, protocol: UDP }
            - { name: metrics, containerPort: 9464 }
          readinessProbe:
            httpGet: { path: /metrics, port: metrics }
          resources:
            requests: { cpu: 250m, memory: 64Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/gak, readOnly: true }
      volumes:
        - name: settings
          projected:
            defaultMode: 0440
            sources:
              - configMap: { name: gak-config }
              - secret:
                  name: gak-key
                  items: [{ key: cluster.key, path: key/cluster.key }]
