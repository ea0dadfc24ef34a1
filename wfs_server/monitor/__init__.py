"""The operator's web page and Prometheus figures, in a process of their own."""
