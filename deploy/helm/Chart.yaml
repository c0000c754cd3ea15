apiVersion: v2
name: steadyfleet
description: Shares a fixed pool of GPUs among models
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.27.0-0"
