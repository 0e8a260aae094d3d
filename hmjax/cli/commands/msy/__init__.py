"""`hmjax msy`: its options, their checking, and the run."""
