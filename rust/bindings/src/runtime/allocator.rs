//! The system's allocator, which is asked for huge pages under large buffers, as NumPy does.
//!
//! With small pages, a Hessian of 2,000 columns takes longer to fault in and to address than to fill.

use std::alloc::{GlobalAlloc, Layout, System};

const LARGE: usize = 4 << 20;
/// glibc keeps buffers of up to this size at hand for each thread, but not for a request of zeros.
const SMALL: usize = 1024;
const PAGE: usize = 4096;

struct Advising;

#[global_allocator]
static ALLOCATOR: Advising = Advising;

fn advised(start: *mut u8, size: usize) -> *mut u8 {
    if size >= LARGE && !start.is_null() {
        let skipped = start.align_offset(PAGE);
        // SAFETY: the range lies within the buffer, and the advice changes no byte. It may be refused.
        unsafe { libc::madvise(start.add(skipped).cast(), size - skipped, libc::MADV_HUGEPAGE) };
    }
    start
}

// SAFETY: the system's allocator does all the work.
unsafe impl GlobalAlloc for Advising {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        advised(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if layout.size() <= SMALL {
            // Hidden, or the compiler would join the two steps into one again.
            let start = std::hint::black_box(unsafe { System.alloc(layout) });
            if !start.is_null() {
                unsafe { start.write_bytes(0, layout.size()) };
            }
            return start;
        }
        advised(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { System.realloc(start, layout, size) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        unsafe { System.dealloc(start, layout) }
    }
}
