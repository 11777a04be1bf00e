//! The boundary: failures and panics become statuses, and pointers become references.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::fmt::Display;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use gak_endpoint::ErrorKind;

/// How a call came out. Later releases may add values.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(clippy::upper_case_acronyms)]
pub enum gak_status {
    /// It worked.
    GAK_OK = 0,
    /// What was waited for did not happen in time.
    GAK_TIMEOUT = 1,
    /// There is no room to send; try again.
    GAK_BACKPRESSURE = 2,
    /// Reliable updates were lost at this point. The node goes on.
    GAK_LOST = 3,
    /// The node has been closed.
    GAK_CLOSED = 4,
    /// An argument or a setting is wrong.
    GAK_INVALID = 5,
    /// The payload is over the limit of 16 MiB.
    GAK_TOO_LARGE = 6,
    /// The agent gives this identity no right to that tag.
    GAK_FORBIDDEN = 7,
    /// The network, the cluster or the agent failed or refused.
    GAK_FAILED = 8,
    /// gak has a bug. The object should only be freed.
    GAK_PANIC = 9,
}

pub(crate) struct Failure(pub(crate) gak_status, pub(crate) String);

pub(crate) fn invalid(why: impl Display) -> Failure {
    Failure(gak_status::GAK_INVALID, why.to_string())
}

impl From<gak_endpoint::Error> for Failure {
    fn from(error: gak_endpoint::Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Timeout => gak_status::GAK_TIMEOUT,
            ErrorKind::Backpressure => gak_status::GAK_BACKPRESSURE,
            ErrorKind::Lost => gak_status::GAK_LOST,
            ErrorKind::Closed => gak_status::GAK_CLOSED,
            ErrorKind::Invalid => gak_status::GAK_INVALID,
            ErrorKind::TooLarge => gak_status::GAK_TOO_LARGE,
            ErrorKind::Forbidden => gak_status::GAK_FORBIDDEN,
            _ => gak_status::GAK_FAILED,
        };
        Self(status, error.to_string())
    }
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// Runs the body of an exported function.
pub(crate) fn guard(body: impl FnOnce() -> Result<(), Failure>) -> gak_status {
    let Failure(status, message) = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return gak_status::GAK_OK,
        Ok(Err(failure)) => failure,
        Err(panic) => {
            let owned = panic.downcast_ref::<String>().map(String::as_str);
            let text = owned.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default();
            Failure(gak_status::GAK_PANIC, format!("internal error: {text}"))
        }
    };
    // It may be gone already, if a C++ destructor calls as the thread ends.
    let message = CString::new(message.replace('\0', "?")).unwrap_or_default();
    let _ = LAST_ERROR.try_with(|last| last.replace(message));
    status
}

/// Where a function puts a result. C need not have initialised it.
pub(crate) type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

/// Runs the body of a constructor. `out` gets the object, or null on failure.
pub(crate) fn create<T>(
    out: Out<'_, Option<Box<T>>>,
    body: impl FnOnce() -> Result<T, Failure>,
) -> gak_status {
    guard(|| {
        let slot = required(out, "out")?.write(None);
        *slot = Some(Box::new(body()?));
        Ok(())
    })
}

/// Runs the body of a destructor.
pub(crate) fn free<T>(object: Option<Box<T>>) {
    let _ = catch_unwind(AssertUnwindSafe(|| drop(object)));
}

pub(crate) fn required<T>(pointer: Option<T>, name: &str) -> Result<T, Failure> {
    pointer.ok_or_else(|| invalid(format_args!("{name} is null")))
}

/// # Safety
///
/// `pointer` is null, or a string that ends in a zero byte and outlives `'a`.
pub(crate) unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<&'a str, Failure> {
    required((!pointer.is_null()).then_some(()), name)?;
    // SAFETY: it is not null, and the caller vouches for the rest.
    let string = unsafe { CStr::from_ptr(pointer) };
    string.to_str().map_err(|_| invalid(format_args!("{name} is not UTF-8")))
}

/// Why this thread's last failed call failed. The text lasts until its next one fails.
#[unsafe(no_mangle)]
pub extern "C" fn gak_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// The library's version, such as "1.2.3".
#[unsafe(no_mangle)]
pub extern "C" fn gak_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_status_and_a_message() {
        assert_eq!(guard(|| panic!("lost {}", 7)), gak_status::GAK_PANIC);
        LAST_ERROR.with_borrow(|last| assert_eq!(last.to_str(), Ok("internal error: lost 7")));
    }
}
