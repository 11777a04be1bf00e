use gak_agent::{Admission, FilteredPublisher, FilteredSubscriber, View};

use crate::support::*;

#[test]
fn a_view_that_cannot_be_met_is_refused_at_once() {
    let site = Site::new();
    let agent = Cluster::new().agent(&site.serving());
    let client = site.client(&agent);
    for view in [View::new().max_rate(0.0), View::new().error_bound(-1.0), View::new().budget(10)] {
        assert!(
            client
                .set_view(view)
                .unwrap_err()
                .to_string()
                .starts_with("the view is not acceptable")
        );
    }
}

#[test]
fn inside_the_cluster_a_publisher_spares_a_host_what_its_filter_drops() {
    let cluster = Cluster::new();
    let (mut sender, mut receiver) = (cluster.join(), cluster.subscriber(1));
    let mut publisher = FilteredPublisher::new(sender.handle());
    let mut filter = FilteredSubscriber::new(receiver.handle(), "x < 10".parse().unwrap()).unwrap();
    // Sends a run after the next announcement, and returns what the receiver makes of it.
    let mut run = |states: &[(u64, f64)], filter: &mut FilteredSubscriber| {
        while let Some(update) = sender.try_recv().unwrap() {
            assert!(publisher.observe(&update));
        }
        assert!(publisher.observe(&sender.recv_timeout(DEADLINE).unwrap().unwrap()));
        for &(entity, x) in states {
            publisher
                .publish(1, &record(header(entity, |fields| fields.position[0] = x), ""))
                .unwrap();
        }
        publisher.publish(1, b"end").unwrap();
        let mut verdicts = Vec::new();
        while let Some(update) =
            receiver.recv_timeout(DEADLINE).unwrap().filter(|u| u.payload != b"end")
        {
            verdicts.push(filter.admit(&update));
        }
        verdicts
    };
    let states = [(1, 50.0), (2, 5.0), (1, 60.0), (2, 15.0), (2, 25.0)];
    assert_eq!(run(&states, &mut filter), [Admission::Pass, Admission::Left(2)]);
    filter.set("x > 55".parse().unwrap());
    wait_until("the new filter is in force", || {
        run(&[(3, 60.0), (4, 0.0)], &mut filter) == [Admission::Pass]
    });
}
