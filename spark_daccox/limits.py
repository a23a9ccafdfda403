"""The sizes at which the work takes another route. Tests lower them, so read each as `limits.X`."""
