"""Questions whose arrays may be traced or have derivatives."""
