"""Find the certificates that a solution does not already hold, and `verify` it.

Nothing here is trusted: whatever is proposed goes to `rsmdp.checking`. It works from the model and
the finished solution alone, so it serves every route of every solver, and files from any release.
"""

from rsmdp.certificates._verify import verify, witnesses_of

__all__ = ["verify"]
