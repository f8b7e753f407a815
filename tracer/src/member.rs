//! A process that is known to belong to the run, and so may be signalled.
//!
//! Its number comes from the kernel, never from the program, whose own may be another's in this PID namespace.
//! A pidfd keeps the number from coming to mean someone else.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

pub struct Member {
    pid: u32,
    /// None before Linux 5.3.
    handle: Option<OwnedFd>,
}

impl Member {
    /// The process must be waiting for us, so that it cannot have been replaced. Zero stands for one that has
    /// no number in this namespace.
    pub fn new(pid: u32) -> Self {
        // SAFETY: takes no pointers, and a descriptor that it returns is ours alone.
        let handle = unsafe {
            let descriptor = libc::syscall(libc::SYS_pidfd_open, pid, 0) as i32;
            (descriptor >= 0).then(|| OwnedFd::from_raw_fd(descriptor))
        };
        Self { pid, handle }
    }

    pub fn pid(&self) -> u32 {
        self.pid
    }

    pub fn signal(&self, signal: i32) {
        if let Some(handle) = &self.handle {
            // SAFETY: takes no pointers.
            unsafe { libc::syscall(libc::SYS_pidfd_send_signal, handle.as_raw_fd(), signal, 0, 0) };
        } else if self.is_running() {
            // SAFETY: as above.
            unsafe { libc::kill(self.pid as i32, signal) };
        }
    }

    /// A zombie has stopped running, but its main thread alone may be one while the others go on.
    pub fn is_running(&self) -> bool {
        let Some(handle) = &self.handle else {
            let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap_or_default();
            return !(status.is_empty()
                || status.contains("\nState:\tZ") && status.contains("\nThreads:\t1\n"));
        };
        let mut exited = libc::pollfd { fd: handle.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: the pointer outlives the call.
        unsafe { libc::poll(&raw mut exited, 1, 0) <= 0 }
    }

    /// Its folder in `/proc`, which may be that of an outer PID namespace.
    pub fn folder(&self) -> Option<String> {
        let Some(handle) = &self.handle else {
            return (self.pid != 0).then(|| format!("/proc/{}", self.pid));
        };
        let details = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", handle.as_raw_fd())).ok()?;
        let pid: u32 = details.lines().find_map(|line| line.strip_prefix("Pid:"))?.trim().parse().ok()?;
        Some(format!("/proc/{pid}"))
    }
}
