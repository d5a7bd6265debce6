"""Decode a file's text, and write a file whole or not at all."""

from rsmdp._files._atomic import FilePath, atomic_write, check_arguments, check_writable
from rsmdp._files._decoding import decode, looks_binary
