// Fingers on a chart, since uPlot knows only the mouse. One finger selects a time to zoom to, and two pinch or move it.
// A tap needs nothing here: the browser reports it as a mouse, which shows the values.

const MIN_DRAG_PX = 20;

// It returns a function that tells whether a finger is down.
export function followTouches(plot, { onPreview, onZoom }) {
  let start = null; // where the fingers came down, and the time that was shown then
  let wanted = null;

  const placesOf = ({ targetTouches }) => {
    const { left, width } = plot.over.getBoundingClientRect();
    return [...targetTouches].slice(0, 2).map(({ clientX }) => Math.max(0, Math.min(width, clientX - left))).sort((a, b) => a - b);
  };
  const timeAt = (px) => start.fromS + (px / plot.over.clientWidth) * (start.toS - start.fromS);
  const select = (left, width) => plot.setSelect({ left, width, top: 0, height: plot.over.clientHeight }, false);

  function drag(px) {
    const [left, right] = [start.places[0], px].sort((a, b) => a - b);
    wanted = right - left < MIN_DRAG_PX ? null : [timeAt(left), timeAt(right)];
    select(left, wanted ? right - left : 0);
  }

  // Each finger keeps the moment that it came down on.
  function pinch([left, right]) {
    const apart = (a, b) => Math.max(MIN_DRAG_PX, b - a);
    const rangeS = ((start.toS - start.fromS) * apart(...start.places)) / apart(left, right);
    const fromS = timeAt(start.places[0]) - (left / plot.over.clientWidth) * rangeS;
    wanted = [fromS, fromS + rangeS];
    onPreview(...wanted);
  }

  function end(range) {
    [start, wanted] = [null, null];
    select(0, 0);
    if (range) onZoom(...range);
  }

  const listen = (type, listener) => plot.over.addEventListener(type, listener, { passive: true });
  listen("touchstart", (touch) => {
    end(null);
    start = { places: placesOf(touch), fromS: plot.scales.x.min, toS: plot.scales.x.max };
  });
  listen("touchmove", (touch) => {
    const places = placesOf(touch);
    if (places.length !== start?.places.length) return;
    if (places.length === 1) drag(places[0]);
    else pinch(places);
  });
  listen("touchend", () => end(wanted));
  listen("pointercancel", () => end(null)); // The browser has taken the finger for scrolling.
  return () => start != null;
}
