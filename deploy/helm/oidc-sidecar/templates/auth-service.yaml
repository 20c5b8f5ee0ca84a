{{- with include "oidc-sidecar.authPort" . }}
{{- /* Apart from the app's Service, which service.type may publish: the answers on this port hold cookies and tokens. */}}
apiVersion: v1
kind: Service
metadata:
  {{- include "oidc-sidecar.metadata" (list $ "auth") | nindent 2 }}
spec:
  type: ClusterIP
  selector:
    {{- include "oidc-sidecar.selector" (list $ "app") | nindent 4 }}
  ports:
    - {name: http-auth, port: {{ . }}, targetPort: auth}
{{- end }}
