// Calls the agent's JSON API, and keeps the token for as long as the tab lives.

const TOKEN_KEY = "longhaul.token";
const READ_TIMEOUT_MS = 8_000;
const CHANGE_TIMEOUT_MS = 60_000;

/** A call that failed. Its `status` is 0 if the agent did not answer. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

// A browser may refuse storage. The token then lasts until the page is loaded again.
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

let token = withStorage((storage) => storage.getItem(TOKEN_KEY));

export const hasToken = () => token !== null;

/** `null` forgets it. */
export function setToken(value) {
  token = value;
  withStorage((storage) => (value === null ? storage.removeItem(TOKEN_KEY) : storage.setItem(TOKEN_KEY, value)));
}

async function call(method, route, body, bearer = token) {
  const headers = {};
  if (bearer !== null) {
    if (!/^[!-~]+$/.test(bearer)) throw new ApiError(401, "That is not a token.");
    headers.Authorization = `Bearer ${bearer}`;
  }
  if (body !== undefined) headers["Content-Type"] = "application/json";
  let response, text;
  try {
    response = await fetch(`api/v1/${route}`, {
      method,
      headers,
      body: JSON.stringify(body),
      cache: "no-store",
      signal: AbortSignal.timeout(method === "GET" ? READ_TIMEOUT_MS : CHANGE_TIMEOUT_MS),
    });
    text = await response.text();
  } catch {
    throw new ApiError(0, "The agent did not answer.");
  }
  const answer = parse(text);
  if (response.ok && answer !== null) return answer;
  throw new ApiError(response.status, answer?.error ?? `The answer (status ${response.status}) is not the API's.`);
}

function parse(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

export const get = (route) => call("GET", route);
export const post = (route, body = {}) => call("POST", route, body);
export const put = (route, body) => call("PUT", route, body);

/** Takes the token into use only if the agent accepts it. */
export async function signIn(candidate) {
  await call("GET", "session", undefined, candidate);
  setToken(candidate);
}
