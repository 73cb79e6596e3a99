// The HTTP API. Paths are relative, so the dashboard also works under a proxy's prefix.

const TOKEN = "slateblend token";
const TIMEOUT_MS = 20000;

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

let clockErrorMs = 0;

/** Returns the time by the worker's clock, since the browser's may be wrong. */
export const now = () => Date.now() - clockErrorMs;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token.trim());
export const forgetToken = () => sessionStorage.removeItem(TOKEN);
export const scoped = (route, scope) => `${route}/${encodeURIComponent(scope)}`;

export async function call(path, { method = "GET", body, headers = {} } = {}) {
  const token = sessionStorage.getItem(TOKEN);
  // A header cannot carry other characters, and no token has them.
  const authorization = token && /^[!-~]+$/.test(token) ? { Authorization: `Bearer ${token}` } : {};
  let response;
  try {
    response = await fetch(`api/v1/${path}`, {
      method,
      body: body && JSON.stringify(body),
      headers: { "Content-Type": "application/json", ...authorization, ...headers },
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
  } catch {
    throw new ApiError(0, "the worker does not answer");
  }
  clockErrorMs = Date.now() - Date.parse(response.headers.get("Date")) || 0;
  const answer = await response.json().catch(() => null);
  if (!response.ok || !answer) throw new ApiError(response.status, answer?.error ?? `the answer was HTTP ${response.status}`);
  return answer;
}
