"""Checks that span several keys or inputs."""
