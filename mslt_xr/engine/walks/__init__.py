"""Walking the steps: backward for expectations, and forward for cohorts."""
