// Asks the server for the view, one request at a time, so that a slow page or link can never build up a queue.

const PERIOD_MS = 500;
const TIMEOUT_MS = 10_000;

/** Call `onReply(view, query)` for ever, with a null view for each failure. Returns a function that asks at once. */
export function startFeed(currentQuery, onReply) {
  let wake = () => {};
  const loop = async () => {
    for (;;) {
      const query = currentQuery();
      const startedMs = performance.now();
      const view = await fetchView(query);
      const repliedMs = performance.now();
      try {
        onReply(view, query);
      } catch (error) {
        reportError(error);
      }
      if (currentQuery() !== query) continue;
      // A slow device rests for at least as long as it took to draw.
      const nowMs = performance.now();
      await new Promise((resolve) => {
        wake = resolve;
        setTimeout(resolve, Math.max(startedMs + PERIOD_MS - nowMs, nowMs - repliedMs));
      });
    }
  };
  queueMicrotask(loop);
  return () => wake();
}

async function fetchView(query) {
  try {
    const response = await fetch(`view?${query}`, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}
