//! From a control frame to the handler of each message in it.

use gak::{ChannelId, NodeId};
use gak_channels::codec::Reader;
use gak_channels::frame::{Header, Lane, ShortId};
use gak_channels::{DropReason, Time};
use gak_obtainer::Parting;

use super::Protocol;
use crate::wire::{Field, Message, Preamble};

impl Protocol {
    pub(super) fn take_control_frame(
        &mut self,
        now: Time,
        header: &Header,
        body: &[u8],
    ) -> Result<(), DropReason> {
        let channel = match header.lane {
            Lane::Channel(channel) => Some(channel),
            Lane::Host(host) if host == self.id.into() || host == ShortId::ANYONE => None,
            Lane::Host(_) => return Err(DropReason::Misaddressed),
        };
        let mut reader = Reader::new(body);
        let preamble = Preamble::read(&mut reader)?;
        let mut messages = Vec::new();
        while !reader.is_empty() {
            messages.push(Message::read(&mut reader)?);
        }

        let from = header.sender;
        let is_hello = matches!(messages.first(), Some(Message::Hello { .. }));
        self.check_fit(now, from, &preamble, is_hello)?;
        if self.members.has_departed(from) {
            // Its last offer may have been overtaken by its goodbye.
            messages.retain(|message| matches!(message, Message::Offer { .. }));
            messages.push(Message::Bye {});
        } else {
            self.hear(now, from, &preamble)?;
        }
        if channel == Some(ChannelId::CONTROL) && from == self.members.aggregator() {
            self.health.control_heard = now;
        }
        for message in messages {
            self.take_message(now, from, channel, message);
        }
        Ok(())
    }

    /// `channel` is what the message came over, if it did not come by unicast.
    pub(super) fn take_message(
        &mut self,
        now: Time,
        from: NodeId,
        channel: Option<ChannelId>,
        message: Message,
    ) {
        match message {
            Message::Hello { anyone } => self.welcome(from, anyone),
            Message::Welcome { others } => self.greeting.welcomed(others),
            Message::Who { host } => self.introduce(from, host),
            Message::Card { host, address } => self.take_card(now, host, address),
            Message::Bye {} => {
                self.remove_host(from, true);
                self.obtainer.host_left(from, Parting::Goodbye);
            }
            Message::Heartbeat {} => {}
            Message::Vouch { host, version } => self.take_vouch(now, from, host, version),
            Message::Ping { sent_us } => self.take_ping(now, from, sent_us),
            Message::Pong { yours, sent_us } => self.take_pong(now, from, yours, sent_us),

            Message::Submit { chunk } => self.take_submission(now, from, chunk),
            Message::Relay { owner, chunk } => self.take_chunk(now, from, owner, &chunk),
            Message::Fetch { have, partial } => self.serve_fetch(from, have, partial),
            Message::Sync { version } => self.aggregator.add_goal(now, from, version),
            Message::Poll { round, goals } => self.take_poll(now, from, round, goals),
            Message::Polled { round } => self.aggregator.answered(from, round),
            Message::Stable { version, roster, except } => {
                self.take_stable(now, version, roster, &except)
            }

            Message::Tally { owner, held_ms, lanes } => {
                self.take_tally(now, from, owner, held_ms, lanes)
            }
            Message::ProbeMe { channel, receipt } => {
                self.take_probe_request(now, from, channel, receipt)
            }
            Message::Probe { frames } => {
                if let Some(channel) = channel {
                    self.obtainer.write_off(from, channel, frames);
                    self.reach.probed(now, channel, from);
                }
            }
            Message::Receipt { channel, frames } => self.take_receipt(now, from, channel, frames),

            Message::Load { span_ms, sends, packets } => {
                self.planner.take_load(now, from, span_ms, sends, packets)
            }
            Message::Demand { tags } => self.planner.take_demand(now, from, tags.0),

            Message::Offer { offer } => self.obtainer.take_offer(now, from, offer),
            Message::Ack { ack } => {
                let slot = self.members.get(from).map(|peer| peer.slot);
                if let Some(offer) = slot.and_then(|slot| self.addresser.acknowledge(slot, &ack)) {
                    self.send(from, Message::Offer { offer });
                }
            }
        }
    }
}
