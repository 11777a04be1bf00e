//! An unreliable-datagram queue pair, with its registered buffers.

use std::mem;
use std::ptr::{self, null_mut};

use gak_channels::FabricError;
use rdma_sys::*;

use super::device::{Device, Owned, check, unblock};
use crate::rdma::{Header, Wait};

const SENDS: usize = 256;
pub(super) const RECEIVES: usize = 1024;
/// Work requests go to the device in lists of this many, and completions come back likewise.
const BATCH: usize = 64;
/// Every receive starts with room for a global routing header.
const ROUTING_BYTES: usize = 40;
/// The key that the connection manager gives its multicast groups.
const QUEUE_KEY: u32 = 0x0123_4567;

/// Where a message goes.
pub(super) struct Route {
    pub(super) handle: Owned<ibv_ah>,
    pub(super) queue_pair: u32,
}

/// Fields are dropped in this order, which is the order that verbs needs.
pub(super) struct Pair {
    pub(super) raw: Owned<ibv_qp>,
    completions: Owned<ibv_cq>,
    signal: Owned<ibv_comp_channel>,
    region: Owned<ibv_mr>,
    /// The receive buffers, then the send buffers. Reached only by pointer, as the device is too.
    memory: Vec<u8>,
    domain: Owned<ibv_pd>,
    stride: usize,
    /// Sends not yet given to the device. `wr_id` counts sends, from `RECEIVES` up.
    staged: Vec<(ibv_send_wr, ibv_sge)>,
    /// The next send's `wr_id`, and the first that has not completed.
    pub(super) taken: u64,
    pub(super) completed: u64,
    /// Receives completed and not yet posted again. `wr_id` is the buffer's index.
    unposted: Vec<(ibv_recv_wr, ibv_sge)>,
    /// Whether the next completion will raise an event.
    armed: bool,
    pub(super) failures: u64,
    /// An operation failed, which stops a queue pair until it is restarted.
    pub(super) broken: bool,
}

impl Pair {
    pub(super) fn open(device: &Device) -> Result<Self, FabricError> {
        let (context, stride) = (device.context, (ROUTING_BYTES + device.mtu).next_multiple_of(64));
        let action = &format!("create a queue pair on {}", device.name);
        // SAFETY: each call gets open objects, zeroes are valid in the attributes, and the memory
        // is freed only after its region.
        let mut pair = unsafe {
            let domain = Owned::new(action, ibv_alloc_pd(context), ibv_dealloc_pd)?;
            let mut memory = vec![0; (RECEIVES + SENDS) * stride];
            let access = ibv_access_flags::IBV_ACCESS_LOCAL_WRITE.0 as i32;
            let region = ibv_reg_mr(domain.0, memory.as_mut_ptr().cast(), memory.len(), access);
            let region = Owned::new("register memory (see `ulimit -l`)", region, ibv_dereg_mr)?;
            let signal =
                Owned::new(action, ibv_create_comp_channel(context), ibv_destroy_comp_channel)?;
            unblock((*signal.0).fd)?;
            let queue = ibv_create_cq(context, (RECEIVES + SENDS) as i32, null_mut(), signal.0, 0);
            let completions = Owned::new(action, queue, ibv_destroy_cq)?;

            let mut wish: ibv_qp_init_attr = mem::zeroed();
            (wish.qp_type, wish.send_cq, wish.recv_cq) = (ibv_qp_type::IBV_QPT_UD, queue, queue);
            (wish.cap.max_send_wr, wish.cap.max_recv_wr) = (SENDS as u32, RECEIVES as u32);
            (wish.cap.max_send_sge, wish.cap.max_recv_sge) = (1, 1);
            Self {
                raw: Owned::new(action, ibv_create_qp(domain.0, &mut wish), ibv_destroy_qp)?,
                completions,
                signal,
                region,
                memory,
                domain,
                stride,
                staged: Vec::with_capacity(BATCH),
                taken: RECEIVES as u64,
                completed: RECEIVES as u64,
                unposted: Vec::with_capacity(RECEIVES),
                armed: false,
                failures: 0,
                broken: false,
            }
        };
        pair.restart(device)?;
        Ok(pair)
    }

    /// Takes the pair from any state to ready, with every receive posted. Its number stays.
    pub(super) fn restart(&mut self, device: &Device) -> Result<(), FabricError> {
        use ibv_qp_attr_mask as Mask;
        use ibv_qp_state::{IBV_QPS_INIT, IBV_QPS_RESET, IBV_QPS_RTR, IBV_QPS_RTS};
        let steps = [
            (IBV_QPS_RESET, Mask(0)),
            (IBV_QPS_INIT, Mask::IBV_QP_PKEY_INDEX | Mask::IBV_QP_PORT | Mask::IBV_QP_QKEY),
            (IBV_QPS_RTR, Mask(0)),
            (IBV_QPS_RTS, Mask::IBV_QP_SQ_PSN),
        ];
        // SAFETY: the pair and its queue are open, and zeroes are valid in both C structs.
        unsafe {
            let mut wish: ibv_qp_attr = mem::zeroed();
            (wish.pkey_index, wish.port_num, wish.qkey) =
                (device.partition_index, device.port, QUEUE_KEY);
            for (state, mask) in steps {
                wish.qp_state = state;
                let mask = (mask | Mask::IBV_QP_STATE).0 as i32;
                check("start a queue pair", ibv_modify_qp(self.raw.0, &mut wish, mask))?;
            }
            // With nothing posted, whatever is in the queue is from before the reset.
            while ibv_poll_cq(self.completions.0, 1, &mut mem::zeroed()) > 0 {}
        }
        self.failures += self.taken - self.completed;
        (self.completed, self.broken) = (self.taken, false);
        self.staged.clear();
        self.unposted.clear();
        (0..RECEIVES).for_each(|index| self.recycle(index));
        self.post_receives()
    }

    pub(super) fn route(
        &self,
        mut path: ibv_ah_attr,
        queue_pair: u32,
    ) -> Result<Route, FabricError> {
        // SAFETY: the domain is open, and the caller drops routes before the pair.
        let handle = unsafe {
            Owned::new(
                "find an RDMA route",
                ibv_create_ah(self.domain.0, &mut path),
                ibv_destroy_ah,
            )
        }?;
        Ok(Route { handle, queue_pair })
    }

    pub(super) fn number(&self) -> u32 {
        // SAFETY: the pair is open.
        unsafe { (*self.raw.0).qp_num }
    }

    fn buffer(&mut self, index: usize, len: usize) -> (*mut u8, ibv_sge) {
        assert!(index < RECEIVES + SENDS && len <= self.stride);
        let start = self.memory.as_mut_ptr().wrapping_add(index * self.stride);
        // SAFETY: the region is open.
        let lkey = unsafe { (*self.region.0).lkey };
        (start, ibv_sge { addr: start as u64, length: len as u32, lkey })
    }

    /// How many more sends can be taken.
    pub(super) fn room(&self) -> usize {
        SENDS - (self.taken - self.completed) as usize
    }

    /// Takes a copy of a message, if there is room. `to` must live until the send completes.
    pub(super) fn send(&mut self, to: &Route, header: Header, body: &[u8]) -> bool {
        if self.room() == 0 {
            return false;
        }
        let (start, part) =
            self.buffer(RECEIVES + self.taken as usize % SENDS, header.len() + body.len());
        // SAFETY: `buffer` checked the bounds, this buffer's last send has completed, and zeroes
        // are a valid request.
        let mut request: ibv_send_wr = unsafe {
            start.cast::<Header>().write(header);
            ptr::copy_nonoverlapping(body.as_ptr(), start.add(header.len()), body.len());
            mem::zeroed()
        };
        (request.wr_id, request.opcode, request.num_sge) =
            (self.taken, ibv_wr_opcode::IBV_WR_SEND, 1);
        request.wr.ud = ud_t { ah: to.handle.0, remote_qpn: to.queue_pair, remote_qkey: QUEUE_KEY };
        self.staged.push((request, part));
        self.taken += 1;
        if self.staged.len() == BATCH {
            self.flush();
        }
        true
    }

    /// Posts the staged sends as one list. Only the last reports, as they complete in order.
    pub(super) fn flush(&mut self) {
        let Some((last, _)) = self.staged.last_mut() else { return };
        last.send_flags = ibv_send_flags::IBV_SEND_SIGNALED.0;
        let mut first = null_mut();
        for (request, part) in self.staged.iter_mut().rev() {
            (request.next, request.sg_list) = (first, part);
            first = request;
        }
        // SAFETY: the list is valid for the call, and its buffers and routes until completion.
        self.broken |= unsafe { ibv_post_send(self.raw.0, first, &mut null_mut()) } != 0;
        self.staged.clear();
    }

    fn recycle(&mut self, index: usize) {
        let request =
            ibv_recv_wr { wr_id: index as u64, next: null_mut(), sg_list: null_mut(), num_sge: 1 };
        let (_, part) = self.buffer(index, self.stride);
        self.unposted.push((request, part));
    }

    fn post_receives(&mut self) -> Result<(), FabricError> {
        let mut first = null_mut();
        for (request, part) in &mut self.unposted {
            (request.next, request.sg_list) = (first, part);
            first = request;
        }
        // SAFETY: the list is valid for the call, and its buffers are in no other operation.
        let status = unsafe { ibv_post_recv(self.raw.0, first, &mut null_mut()) };
        self.unposted.clear();
        check("post receives", status)
    }

    pub(super) fn progress(&mut self, mut deliver: impl FnMut(&[u8])) {
        let mut batch = [const { mem::MaybeUninit::<ibv_wc>::uninit() }; BATCH];
        for _ in 0..(RECEIVES + SENDS) / BATCH {
            // SAFETY: the queue is open, and writes no more entries than asked for.
            let count =
                unsafe { ibv_poll_cq(self.completions.0, BATCH as i32, batch.as_mut_ptr().cast()) };
            for done in &batch[..count.max(0) as usize] {
                // SAFETY: it is among those written.
                let done = unsafe { done.assume_init_ref() };
                if done.status != ibv_wc_status::IBV_WC_SUCCESS {
                    self.failures += u64::from(done.status != ibv_wc_status::IBV_WC_WR_FLUSH_ERR);
                    self.broken = true;
                } else if done.wr_id >= RECEIVES as u64 {
                    self.completed = done.wr_id + 1;
                } else {
                    let (start, part) = self.buffer(done.wr_id as usize, done.byte_len as usize);
                    // SAFETY: `buffer` checked the bounds, and the device has finished with it.
                    let bytes = unsafe { std::slice::from_raw_parts(start, part.length as usize) };
                    deliver(bytes.get(ROUTING_BYTES..).unwrap_or_default());
                    self.recycle(done.wr_id as usize);
                }
            }
            if self.unposted.len() >= BATCH / 4 {
                self.broken |= self.post_receives().is_err();
            }
            if count < BATCH as i32 {
                break;
            }
        }
    }

    pub(super) fn arm(&mut self) -> Wait {
        let (mut queue, mut context) = (null_mut(), null_mut());
        // SAFETY: the channel and the queue are open, and each event taken is acknowledged.
        unsafe {
            while ibv_get_cq_event(self.signal.0, &mut queue, &mut context) == 0 {
                ibv_ack_cq_events(queue, 1);
                self.armed = false;
            }
            if self.armed {
                return Wait::On((*self.signal.0).fd);
            }
            self.armed = ibv_req_notify_cq(self.completions.0, 0) == 0;
        }
        // What completed just before the request raises no event, so look once more.
        if self.armed { Wait::No } else { Wait::Poll }
    }
}
