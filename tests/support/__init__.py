"""References and harnesses that the tests share."""
