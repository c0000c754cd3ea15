"""What `apply` can drive: Kubernetes, a webhook or a command."""
