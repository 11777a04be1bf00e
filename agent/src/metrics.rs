//! Series on the process's `/metrics` page, by way of the `prometheus` crate's default registry.

use std::sync::Arc;

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntCounterVec, IntGaugeVec, Opts};

/// A name, its help, and its value. Names that end in `_total` are counters.
pub(crate) type Series<T> = (&'static str, &'static str, fn(&T) -> u64);

/// Keeps some series on the page until it is dropped.
pub(crate) struct Export(Source);

impl Export {
    /// `gather` runs at each scrape, so that a session's series go when it does. Gives `None` while
    /// another export has this `namespace`.
    pub(crate) fn new(
        namespace: &str,
        gather: impl Fn() -> Vec<MetricFamily> + Send + Sync + 'static,
    ) -> Option<Self> {
        let name = Desc::new(namespace.into(), namespace.into(), Vec::new(), Default::default());
        let source = Source { name: name.ok()?, gather: Arc::new(gather) };
        prometheus::register(Box::new(source.clone())).ok().map(|()| Self(source))
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        let _ = prometheus::unregister(Box::new(self.0.clone()));
    }
}

#[derive(Clone)]
struct Source {
    /// The registry tells collectors apart by their descriptors alone.
    name: Desc,
    gather: Arc<dyn Fn() -> Vec<MetricFamily> + Send + Sync>,
}

impl Collector for Source {
    fn desc(&self) -> Vec<&Desc> {
        vec![&self.name]
    }

    fn collect(&self) -> Vec<MetricFamily> {
        (self.gather)()
    }
}

/// Each of `series` for each row. A row comes with its values of the `labels`.
pub(crate) fn families<T>(
    namespace: &str,
    series: &[Series<T>],
    labels: &[&str],
    rows: &[(Vec<String>, &T)],
) -> Vec<MetricFamily> {
    let family = |&(name, help, value): &Series<T>| {
        let options = Opts::new(name, help).namespace(namespace);
        let values = rows.iter().map(|(labels, row)| (labels, value(row)));
        if name.ends_with("_total") {
            let counters = IntCounterVec::new(options, labels).ok()?;
            values.for_each(|(labels, value)| counters.with_label_values(labels).inc_by(value));
            return Some(counters.collect());
        }
        let gauges = IntGaugeVec::new(options, labels).ok()?;
        for (labels, value) in values {
            gauges.with_label_values(labels).set(value.try_into().unwrap_or(i64::MAX));
        }
        Some(gauges.collect())
    };
    series.iter().filter_map(family).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn export(namespace: &'static str) -> Option<Export> {
        let series: [Series<u64>; 1] = [("things_total", "Things.", |&count| count)];
        Export::new(namespace, move || families(namespace, &series, &[], &[(Vec::new(), &7)]))
    }

    #[test]
    fn a_namespace_has_one_export_at_a_time_and_is_free_once_that_is_dropped() {
        let names = || -> Vec<_> {
            prometheus::gather().iter().map(|family| family.name().to_owned()).collect()
        };
        let (first, _other) = (export("one").unwrap(), export("other").unwrap());
        assert!(export("one").is_none());
        assert_eq!(names(), ["one_things_total", "other_things_total"]);
        drop(first);
        assert_eq!(names(), ["other_things_total"]);
        assert!(export("one").is_some());
    }
}
