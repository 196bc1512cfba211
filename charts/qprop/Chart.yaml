apiVersion: v2
name: qprop
description: An operator and sidecar for glitch-free reactive microservices
type: application
version: 0.1.0
appVersion: 0.1.0
# Native sidecars are on by default from this version.
kubeVersion: ">=1.29.0-0"
keywords: [operator, reactive, dataflow, sidecar]
