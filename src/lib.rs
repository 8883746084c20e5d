//! A read-write FUSE filesystem that stores each piece of data once.
