//! Settings for glibc's allocator. Left alone, it maps and unmaps each buffer of the pipeline, at
//! a page fault for every page, and lets each of our many threads hoard an arena of its own.

/// Call it before any thread is started.
pub fn tune() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        // Above a job's buffer; below fuser's, most of which is never touched.
        (libc::M_MMAP_THRESHOLD, 6 << 20),
        (libc::M_TRIM_THRESHOLD, 16 << 20),
        (
            libc::M_ARENA_MAX,
            std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8)) as i32,
        ),
    ] {
        // SAFETY: it takes two integers, and ignores values that it does not like.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// For memory that is about to be filled and then read at random, where small pages miss the TLB.
pub fn prefer_huge_pages<T>(memory: &mut [T]) {
    const HUGE_PAGE: usize = 2 << 20;
    let start = memory.as_mut_ptr().cast::<u8>();
    let skipped = start.addr().next_multiple_of(HUGE_PAGE) - start.addr();
    let len = size_of_val(memory).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        // SAFETY: the range lies within `memory`, and this advice changes no byte of it.
        unsafe { libc::madvise(start.add(skipped).cast(), len, libc::MADV_HUGEPAGE) };
    }
}

/// Gives freed memory back to the system.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
