# kubectl apply -f docker/kubernetes.yaml; when the job has ended: raresim report results
# The claim holds study.toml and any model files, and must allow ReadWriteMany.
apiVersion: batch/v1
kind: Job
metadata:
  name: raresim-study
spec:
  completionMode: Indexed
  completions: 8
  parallelism: 8
  template:
    spec:
      restartPolicy: OnFailure # a restarted shard resumes
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
      containers:
        - name: raresim
          image: raresim:cuda # as you have pushed it
          args: [study, study.toml, --out, results, --backend, cuda, --shard, "$(INDEX)/8"]
          env:
            - name: INDEX
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
          resources:
            limits:
              nvidia.com/gpu: 1
              memory: 16Gi
          volumeMounts:
            - name: data
              mountPath: /data
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: raresim-data
