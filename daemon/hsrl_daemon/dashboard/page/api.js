// Asking the server, and unpacking its blocks (see thinning.py).

const TIME_LIMIT_MS = { state: 8000, other: 120000 };

/** The server answered, and said why it cannot do this. */
export class Refusal extends Error {}

async function get(path, query = {}) {
  const signal = AbortSignal.timeout(TIME_LIMIT_MS[path] ?? TIME_LIMIT_MS.other);
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, { signal });
  if (!response.ok) throw new Refusal(await response.text());
  return response;
}

export const getJson = async (path, query) => (await get(path, query)).json();

/** The header, whose blocks each gain a Uint16Array for every field. */
export async function getBlocks(path, query) {
  const buffer = await (await get(path, query)).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  let offset = 4 + length;
  for (const block of header.blocks) {
    block.start = block.time - block.seconds * 500;
    block.end = block.time + block.seconds * 500;
    for (const field of header.fields) {
      block[field] = new Uint16Array(buffer, offset, block.bins);
      offset += 2 * block.bins;
    }
  }
  return header;
}

/** The value of each 16-bit float, by its bits. Infinities count as missing. */
export const HALF = new Float32Array(65536);
for (let bits = 0; bits < 32768; bits++) {
  const exponent = bits >> 10;
  const fraction = (bits & 1023) / 1024;
  HALF[bits] = exponent === 31 ? NaN : exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14;
  HALF[bits + 32768] = -HALF[bits];
}

/** The bin that holds a height, or -1. */
export function binAt(block, km) {
  const bin = Math.round((km - block.first_km) / block.step_km);
  return bin >= 0 && bin < block.bins ? bin : -1;
}
