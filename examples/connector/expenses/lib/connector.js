let baseUrl;

const failure = (error, message) => Object.assign(new Error(message), { error });

/** Null for a 404. */
async function request(path, { signal }, body) {
  const init = body ? { method: "POST", body: JSON.stringify(body), signal } : { signal };
  const response = await fetch(`${baseUrl}/expenses${path}`, init).catch(() => {
    throw failure("SYSTEM_UNAVAILABLE", "The expense system did not answer.");
  });
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`The expense system answered ${response.status}.`);
  return response;
}

const pathOf = (approval) => `/${encodeURIComponent(approval.private.id)}`;
const isPending = (expense) => expense?.status === "pending";

async function decide(verb, { approval, credentials, rejectionReason }, options) {
  const body = { password: credentials.password, reason: rejectionReason };
  const response = await request(`${pathOf(approval)}/${verb}`, options, body);
  if (!response) throw failure("APPROVAL_DATA_MISMATCH", "The expense is gone.");
  await response.json();
}

export default {
  init({ config }) {
    baseUrl = config.systemConfig.url;
  },

  stop() {},

  async *fetch(options) {
    for (let page = 0; ; page++) {
      const expenses = await (await request(`?page=${page}`, options)).json();
      if (expenses.length === 0) return;
      yield expenses.filter(isPending);
    }
  },

  async getApproval(approval, options) {
    const expense = await (await request(pathOf(approval), options))?.json();
    return isPending(expense) ? expense : null;
  },

  approve: (data, options) => decide("approve", data, options),
  reject: (data, options) => decide("reject", data, options),

  async downloadAttachment({ approval }, options) {
    const response = await request(`${pathOf(approval)}/receipt`, options);
    if (!response) throw failure("ATTACHMENT_NOT_FOUND", "The expense has no receipt.");
    return new Uint8Array(await response.arrayBuffer());
  },
};
