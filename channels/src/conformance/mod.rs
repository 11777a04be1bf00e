//! The tests that every fabric must pass.
//!
//! Give [`fabric_suite!`](crate::fabric_suite) and [`channel_suite!`](crate::channel_suite) a
//! function that opens that many hosts of a new cluster, with at least four channels:
//!
//! ```text
//! fn open(hosts: usize) -> Vec<Arc<dyn Fabric>> { … }
//! gak_channels::fabric_suite!(open);
//! gak_channels::channel_suite!(open);
//! ```
//!
//! Attributes before the function, such as `#[ignore = "…"]`, go on every test. The suite expects
//! no loss between idle hosts that have already heard each other.

pub mod channel;
mod cluster;
pub mod fabric;

use std::sync::Arc;

use crate::Fabric;

/// The hosts of one new cluster.
pub type Hosts = Vec<Arc<dyn Fabric>>;

/// Defines a test for each check of unicast, waiting and limits.
#[macro_export]
macro_rules! fabric_suite {
    ($(#[$attribute:meta])* $open:path) => {
        $crate::conformance_tests! { [$(#[$attribute])*] $open, fabric:
            it_describes_itself_within_the_bounds
            unicast_reaches_that_host_alone
            datagrams_of_any_length_arrive_unaltered
            a_transmit_arrives_as_its_datagrams
            a_batch_reaches_each_destination
            a_nonsense_address_is_counted_and_spoils_nothing
            a_host_that_never_reads_stalls_nobody
            a_host_that_has_gone_stalls_nobody
            an_idle_receive_sleeps_until_its_timeout
            a_wake_ends_this_wait_or_the_next
            a_waiting_receiver_does_not_hold_up_its_sender
            the_sink_may_send
        }
    };
}

/// Defines a test for each check of channels.
#[macro_export]
macro_rules! channel_suite {
    ($(#[$attribute:meta])* $open:path) => {
        $crate::conformance_tests! { [$(#[$attribute])*] $open, channel:
            every_member_hears_a_sender_that_has_not_joined
            the_control_channel_is_apart_from_the_data_channels
            a_channel_not_joined_is_not_received
            leaving_stops_one_host_and_rejoining_resumes
            a_renewed_membership_goes_on
            a_channel_beyond_the_limit_is_refused
            the_sink_may_join_and_leave
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! conformance_tests {
    ([$($attribute:tt)*] $open:path, $module:ident: $name:ident $($rest:ident)*) => {
        #[test]
        $($attribute)*
        fn $name() {
            $crate::conformance::$module::$name($open);
        }
        $crate::conformance_tests! { [$($attribute)*] $open, $module: $($rest)* }
    };
    ([$($attribute:tt)*] $open:path, $module:ident:) => {};
}
