"""Read the exports of battery testers. `read.py` shows the steps."""
