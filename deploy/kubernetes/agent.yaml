# The agent of one site; copy it for each. Checked against the API's types, never applied to a
# cluster. Set the image and the site file, and make the Secret that docs/guides/deploy.md lists.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sluice-agent-fra
  namespace: sluice
data:
  # A pod cannot see another's cgroup, so capacity and demands are declared, and Prometheus counts.
  site.yaml: |
    site:
      name: fra
      resources: [{name: cpu, servers: 16}]
    classes:
      - {name: search, demands: {cpu: 40ms}}
    measure:
      counters:
        prometheus: http://prometheus.monitoring.svc:9090
        classes:
          - name: search
            arrivals: ingress_requests_total{route="/search"}
            requests: http_requests_total{route="/search"}
            errors: http_requests_total{route="/search", code=~"5.."}
      health: http://shop.shop.svc:8080/healthz
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sluice-agent-fra
  namespace: sluice
spec:
  # A site has one agent at a time.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: sluice
      app.kubernetes.io/component: agent
      app.kubernetes.io/instance: fra
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: sluice:local
          args:
            - agent
            - /etc/sluice/site/site.yaml
            - --server=sluice-0.sluice.sluice.svc:7470,sluice-1.sluice.sluice.svc:7470
            - --log-format=json
            - --tls-ca=/etc/sluice/credentials/ca.crt
            - --token-file=/etc/sluice/credentials/token
          resources:
            requests: {cpu: 20m, memory: 32Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: site, mountPath: /etc/sluice/site, readOnly: true}
            - {name: credentials, mountPath: /etc/sluice/credentials, readOnly: true}
      volumes:
        - {name: site, configMap: {name: sluice-agent-fra}}
        - {name: credentials, secret: {secretName: sluice-agent-fra, defaultMode: 0440}}
