// Appended to a report by .ci/suites/scenarios.sh. It uses every control, and writes what it found
// wrong, or "passed", into the page's title.
(() => {
  const faults = [];
  const check = (holds, fault) => holds || faults.push(fault);
  const all = (selector) => [...document.querySelectorAll(selector)];
  const pixels = (id) => document.getElementById(id).toDataURL();
  const press = (within, label) => all(`#${within} button`).find((button) => button.textContent === label).click();
  addEventListener("error", (event) => faults.push(event.message));

  function changes(read, act, fault) {
    const before = read();
    act();
    check(read() !== before, fault);
  }

  const best = runs.filter((run) => run.closeup).sort(byEfficiency)[0];
  check(byId("cards").textContent.includes(percent(best.total.efficiency)), "the headline is not the best run");
  check(all("#ranking tr").length === gaks.length + 1, "the table lacks a GAK");
  check(all("#curves svg").length === 3 && all("#curves polyline").length >= 3 * real.length, "a curve is missing");
  changes(() => byId("ranking").textContent, () => press("point", "4"), "the table ignores the channels");
  changes(() => pixels("field"), () => press("playback-mode", "host"), "the playback ignores its mode");
  changes(() => pixels("field"), () => ((byId("frame").value = 0), byId("frame").oninput()), "the playback stands still");
  press("playback-mode", "false hits");
  changes(() => pixels("field"), () => press("closeup-gak", "broadcast"), "the playback ignores the GAK");
  changes(() => pixels("matrix"), () => press("matrix-mode", "false hits"), "the matrix ignores its mode");

  for (const button of all("button:not(#play)")) {
    button.click();
    for (const picture of all("svg, canvas")) {
      const { left, top, width, height } = picture.getBoundingClientRect();
      picture.dispatchEvent(new PointerEvent("pointermove", { clientX: left + width / 2, clientY: top + height / 2 }));
    }
    const shown = document.querySelector("main").innerHTML + byId("tip").textContent;
    check(!/NaN|undefined|Infinity/.test(shown), `a number is broken after pressing ${button.textContent}`);
  }
  check(document.documentElement.scrollWidth <= innerWidth, "the page is wider than the window");
  document.title = faults.join("; ") || "passed";
})();
