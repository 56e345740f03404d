"""Files for running realscene behind nginx, and a local cluster that uses them."""
