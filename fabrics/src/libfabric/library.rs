//! Loads libfabric, and wraps its conventions for errors and objects.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::LazyLock;
use std::{io, mem, ptr};

use gak_channels::FabricError;

use super::sys::{fi_fabric_attr, fi_info, fid, fid_fabric};

/// The few calls that are real symbols. The rest are reached through each object's tables.
pub(super) struct Library {
    pub(super) getinfo: unsafe extern "C" fn(
        version: u32,
        node: *const c_char,
        service: *const c_char,
        flags: u64,
        hints: *const fi_info,
        found: *mut *mut fi_info,
    ) -> c_int,
    pub(super) dupinfo: unsafe extern "C" fn(*const fi_info) -> *mut fi_info,
    pub(super) freeinfo: unsafe extern "C" fn(*mut fi_info),
    pub(super) fabric:
        unsafe extern "C" fn(*mut fi_fabric_attr, *mut *mut fid_fabric, *mut c_void) -> c_int,
    strerror: unsafe extern "C" fn(c_int) -> *const c_char,
}

impl Library {
    /// Loading takes a quarter of a second, which programs that use another fabric are spared.
    pub(super) fn get() -> Result<&'static Self, FabricError> {
        static LIBRARY: LazyLock<Result<Library, String>> = LazyLock::new(Library::load);
        LIBRARY.as_ref().map_err(|cause| {
            FabricError::Unavailable(format!(
                "cannot load libfabric ({cause}); install it, as with `apt install libfabric1`"
            ))
        })
    }

    fn load() -> Result<Self, String> {
        // SAFETY: this runs libfabric's constructors. It is never unloaded.
        let open = || unsafe { libc::dlopen(c"libfabric.so.1".as_ptr(), libc::RTLD_NOW) };
        let handle = found(keeping_signal_handlers(open))?;
        // SAFETY: the handle is live, and each symbol gets the type that rdma/fabric.h declares.
        #[allow(clippy::missing_transmute_annotations, reason = "each field gives the type")]
        unsafe {
            let symbol = |name: &CStr| found(libc::dlsym(handle, name.as_ptr()));
            Ok(Self {
                getinfo: mem::transmute(symbol(c"fi_getinfo")?),
                dupinfo: mem::transmute(symbol(c"fi_dupinfo")?),
                freeinfo: mem::transmute(symbol(c"fi_freeinfo")?),
                fabric: mem::transmute(symbol(c"fi_fabric")?),
                strerror: mem::transmute(symbol(c"fi_strerror")?),
            })
        }
    }

    /// Turns a negative status into an error.
    pub(super) fn check(&self, action: &str, status: c_int) -> Result<(), FabricError> {
        if status >= 0 {
            return Ok(());
        }
        // SAFETY: it returns a static string for any number.
        let text = unsafe { CStr::from_ptr((self.strerror)(-status)) }.to_string_lossy();
        Err(FabricError::Io { action: action.into(), cause: io::Error::other(text) })
    }
}

fn found(pointer: *mut c_void) -> Result<*mut c_void, String> {
    if !pointer.is_null() {
        return Ok(pointer);
    }
    // SAFETY: the loader has just failed on this thread, so it has a message.
    Err(unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy().into())
}

/// The PSM library, which libfabric links, takes over the process's signals as it loads.
fn keeping_signal_handlers<T>(load: impl FnOnce() -> T) -> T {
    use libc::{SIGABRT, SIGBUS, SIGILL, SIGINT, SIGSEGV, SIGTERM};
    // SAFETY: zeroes are a valid `sigaction`, and each one installed was the signal's own before.
    unsafe {
        let saved = [SIGABRT, SIGBUS, SIGILL, SIGINT, SIGSEGV, SIGTERM].map(|signal| {
            let mut action = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &mut action);
            (signal, action)
        });
        let loaded = load();
        for (signal, action) in saved {
            libc::sigaction(signal, &action, ptr::null_mut());
        }
        loaded
    }
}

/// Calls an entry of an object's function table, as libfabric's inline functions do.
macro_rules! call {
    ($object:expr, $table:ident . $entry:ident ( $($argument:expr),* )) => {
        (*(*$object).$table).$entry.expect("providers fill their tables")($($argument),*)
    };
}
pub(super) use call;

/// An open libfabric object, closed on drop. `T` starts with a `fid`, as they all do.
pub(super) struct Object<T>(pub(super) *mut T);

impl<T> Object<T> {
    /// Runs a call that writes a new object's address and returns a status.
    pub(super) fn open(
        library: &Library,
        action: &str,
        open: impl FnOnce(*mut *mut T) -> c_int,
    ) -> Result<Self, FabricError> {
        let mut object = ptr::null_mut();
        library.check(action, open(&mut object))?;
        Ok(Self(object))
    }

    pub(super) fn fid(&self) -> *mut fid {
        self.0.cast()
    }
}

impl<T> Drop for Object<T> {
    fn drop(&mut self) {
        // SAFETY: the object is open, and this is its only owner.
        unsafe { call!(self.fid(), ops.close(self.fid())) };
    }
}
