"""Reads a Kubernetes cluster for the target in `kubernetes.py`. Nothing here writes.

`kinds` and `finder` find the workloads, and `replicas` groups their `pods` into servers.
`requests` and `claims` say what a pod asks for, and `sizes` compares that with the settings.
`hosts` and `constraints` say where there is room, and `budgets` how many replicas may stop.
`conflicts` warns of other controllers.
"""
