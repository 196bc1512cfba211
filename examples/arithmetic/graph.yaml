# e = (a + b) + (a - b)
apiVersion: qprop.dev/v1alpha1
kind: ReactiveService
metadata: {name: a}
spec:
  initial: 5
---
apiVersion: qprop.dev/v1alpha1
kind: ReactiveService
metadata: {name: b}
spec:
  initial: 3
---
apiVersion: qprop.dev/v1alpha1
kind: ReactiveService
metadata: {name: c}
spec:
  subscriptions: [{topic: a}, {topic: b}]
  template:
    spec:
      containers:
        - {name: app, image: "arithmetic:dev", command: [python3, app.py]}
---
apiVersion: qprop.dev/v1alpha1
kind: ReactiveService
metadata: {name: d}
spec:
  subscriptions: [{topic: a}, {topic: b}]
  template:
    spec:
      containers:
        - {name: app, image: "arithmetic:dev", command: [python3, app.py]}
---
apiVersion: qprop.dev/v1alpha1
kind: ReactiveService
metadata: {name: e}
spec:
  subscriptions: [{topic: c}, {topic: d}]
  template:
    spec:
      containers:
        - {name: app, image: "arithmetic:dev", command: [python3, app.py]}
