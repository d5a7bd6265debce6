"""rsmdp's own files: a model or a solution as the arrays of an ``.npz`` archive."""

from rsmdp.io.stored._archive import Archive, Refusal, open_archive
from rsmdp.io.stored._store import is_stored, load, read_stored, save
