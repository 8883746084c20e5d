//! Settings for glibc's allocator. Left alone, it maps and unmaps each buffer of the pipeline, at
//! a page fault for every page, and lets each of our many threads hoard an arena of its own.

/// Call it before any thread is started.
pub fn tune() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        // Above a job's buffer; below fuser's, most of which is never touched.
        (libc::M_MMAP_THRESHOLD, 6 << 20),
        (libc::M_TRIM_THRESHOLD, 16 << 20),
        (libc::M_ARENA_MAX, arenas() as i32),
    ] {
        // SAFETY: it takes two integers, and ignores values that it does not like.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// Each reserves address space in steps of 64 MiB.
pub fn arenas() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8))
}

/// Gives freed memory back to the system.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
