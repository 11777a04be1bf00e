// The entities from above, coloured by what became of their updates.

const ROLES = [["track", NEEDED], ["hunter", "#d1495b"], ["hunted", "#2a9d8f"], ["fast mover", "#e9a820"], ["wide-area sensor", CONTROL]];
const FALSE_HITS_RGB = "226,84,28";
/** Hues a golden angle apart, so that neighbouring numbers look different. */
const hue = (number) => `hsl(${(210 + number * 137.508) % 360} 68% ${46 + (number % 3) * 7}%)`;

/** Sets up the playback of `scene`, and returns a function that shows a run's overlay on it. */
function playback({ frames, cells }) {
  const [canvas, slider, button] = ["field", "frame", "play"].map(byId);
  const all = frames.flatMap((frame) => frame.markers);
  const bounds = [0, 1].map((axis) => [
    -largest(all.map((marker) => -marker[axis]), -Infinity),
    largest(all.map((marker) => marker[axis]), -Infinity),
  ]);
  const roles = [...new Set(all.map((marker) => marker[2]))].sort();
  let overlay, worst, timer, zoomedOn, mode = "channel";

  const modes = {
    "channel": {
      colour: ({ channel, deliveries }) => (channel >= 0 ? hue(channel) : deliveries ? themed("--ink") : null),
      key: () => [keyItem(`linear-gradient(90deg,${[0, 1, 2].map(hue)})`, "a colour for each channel"),
        keyItem(themed("--ink"), "unicast only"), keyItem(GREY, "reaches no other host")],
    },
    "false hits": {
      colour: ({ waste }) => (waste ? shade(FALSE_HITS_RGB, 0.2 + (0.8 * waste) / worst) : null),
      key: () => [keyItem(GREY, "none"), ...(worst ? [rampKey(FALSE_HITS_RGB, "few", `${short(worst)} an update`)] : [])],
    },
    "host": { colour: ({ host }) => hue(host), key: () => ["A colour for each host."] },
    "role": { colour: ({ role }) => ROLES[role][1], key: () => roles.map((role) => keyItem(ROLES[role][1], ROLES[role][0])) },
  };

  function draw() {
    const { pen, width, height } = surface(canvas);
    const frame = frames[slider.value], spans = bounds.map(([low, high]) => Math.max(high - low, 100));
    const size = Math.min((width - 30) / spans[0], (height - 30) / spans[1]) * (zoomedOn ? 5 : 1);
    const centre = zoomedOn ?? bounds.map(([low, high]) => (low + high) / 2);
    const markers = frame.markers.map(([x, y, role, flow]) => {
      const [channel, updates, deliveries, falseHits] = overlay[slider.value][flow];
      return {
        x: width / 2 + (x - centre[0]) * size, y: height / 2 - (y - centre[1]) * size,
        role, host: frame.hosts[flow], channel, deliveries: deliveries / (updates || 1), waste: falseHits / (updates || 1),
      };
    });
    const coloured = markers.map((marker) => [modes[mode].colour(marker), marker]);
    // Markers with something to show go on top.
    for (const [colour, { x, y }] of coloured.sort(([a], [b]) => Boolean(a) - Boolean(b))) {
      pen.fillStyle = colour ?? `${GREY}70`;
      pen.beginPath();
      pen.arc(x, y, markers.length > 800 && !zoomedOn ? 2.4 : 3.2, 0, 2 * Math.PI);
      pen.fill();
    }
    const length = round(40 / size);
    pen.fillStyle = themed("--quiet");
    pen.fillRect(12, height - 12, length * size, 2);
    pen.fillText(cells ? `${length / 100} cells` : length < 1000 ? `${length} m` : `${length / 1000} km`, 12, height - 18);
    byId("clock").value = `${frame.second} s`;
    byId("playback-key").replaceChildren(...modes[mode].key());

    explain(canvas, (x, y) => {
      const near = markers.findLast((marker) => Math.hypot(marker.x - x, marker.y - y) < 5);
      return near && [`host ${near.host}, ${near.channel < 0 ? "on no channel" : `channel ${near.channel}`}`,
        `deliveries an update: ${short(near.deliveries)}`, `false hits an update: ${short(near.waste)}`];
    });
    canvas.onclick = ({ offsetX, offsetY }) => {
      zoomedOn = zoomedOn ? null : [centre[0] + (offsetX - width / 2) / size, centre[1] - (offsetY - height / 2) / size];
      canvas.style.cursor = zoomedOn ? "zoom-out" : "";
      draw();
    };
  }

  slider.max = frames.length - 1;
  slider.value = Math.floor(frames.length / 2);
  slider.oninput = draw;
  button.onclick = () => {
    timer = timer ? clearInterval(timer) : setInterval(() => {
      slider.value = (Number(slider.value) + 1) % frames.length;
      draw();
    }, 150);
    button.textContent = timer ? "Pause" : "Play";
  };
  const offered = Object.keys(modes).filter((name) => name !== "role" || roles.length > 1);
  byId("playback-mode").append(choice("Colour by", offered, mode, (name) => ((mode = name), draw())));

  return (shown) => {
    overlay = shown;
    worst = largest(overlay.flat().map(([, updates, , falseHits]) => falseHits / (updates || 1)));
    draw();
  };
}
