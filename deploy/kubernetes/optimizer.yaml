# Two optimizers on an etcd that you provide. Checked against the API's types, never applied to a
# cluster. Set the image and the etcd URLs, and make the Secrets that docs/guides/deploy.md lists.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sluice-model
  namespace: sluice
data:
  # Read at the start: after an edit, run kubectl -n sluice rollout restart statefulset/sluice.
  fleet.yaml: |
    routes:
      - {from: "*", to: "*", latency: 20ms}
---
# Headless, since clients are given each optimizer's name and find the leader themselves.
apiVersion: v1
kind: Service
metadata:
  name: sluice
  namespace: sluice
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: sluice
    app.kubernetes.io/component: optimizer
  ports:
    - {name: grpc, port: 7470, targetPort: grpc}
    - {name: metrics, port: 7490, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sluice
  namespace: sluice
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: sluice
      app.kubernetes.io/component: optimizer
---
# A StatefulSet only for its stable names: all state is in etcd.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sluice
  namespace: sluice
spec:
  serviceName: sluice
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: sluice
      app.kubernetes.io/component: optimizer
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      # Otherwise the Service named sluice adds SLUICE_ variables, which sluice reads as settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: optimizer
          image: sluice:local
          args:
            - serve
            - --model=/etc/sluice/model/fleet.yaml
            - --listen=0.0.0.0:7470
            - --advertise=$(POD_NAME).sluice.sluice.svc:7470
            - --metrics-listen=0.0.0.0:7490
            - --log-format=json
            - --tls-cert=/etc/sluice/tls/tls.crt
            - --tls-key=/etc/sluice/tls/tls.key
            - --auth-file=/etc/sluice/auth/auth.yaml
            - --etcd=https://etcd-0.etcd.sluice.svc:2379,https://etcd-1.etcd.sluice.svc:2379,https://etcd-2.etcd.sluice.svc:2379
            - --etcd-ca=/etc/sluice/etcd/ca.crt
            - --etcd-cert=/etc/sluice/etcd/tls.crt
            - --etcd-key=/etc/sluice/etcd/tls.key
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: grpc, containerPort: 7470}
            - {name: metrics, containerPort: 7490}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics, scheme: HTTPS}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          # No CPU limit: a throttled leader can lose its lease.
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # Whole directories, so that a renewed Secret reaches the running process.
          volumeMounts:
            - {name: model, mountPath: /etc/sluice/model, readOnly: true}
            - {name: tls, mountPath: /etc/sluice/tls, readOnly: true}
            - {name: auth, mountPath: /etc/sluice/auth, readOnly: true}
            - {name: etcd, mountPath: /etc/sluice/etcd, readOnly: true}
      volumes:
        - {name: model, configMap: {name: sluice-model}}
        - {name: tls, secret: {secretName: sluice-tls, defaultMode: 0440}}
        - {name: auth, secret: {secretName: sluice-auth, defaultMode: 0440}}
        - {name: etcd, secret: {secretName: sluice-etcd, defaultMode: 0440}}
