"""Reads a Kubernetes cluster for the target in `kubernetes.py`. Only `events` writes.

`kinds` and `finder` find the workloads, `annotations` has their settings, and `replicas` groups
their `pods` into servers. `requests` and `claims` say what a pod asks for, and `sizes` what a
replica takes of the pool. `hosts` and `constraints` say where there is room, and `budgets` how many
replicas may stop. `conflicts` warns of other controllers.
"""
