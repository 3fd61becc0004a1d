// Unpacks what `packing.py` made, and puts a live figure in place of each still one.

function decoded(base64) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(base64);
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return bytes;
}

function unzipped(holder) {
  const stream = new Response(decoded(holder.textContent)).body;
  return new Response(stream.pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
}

function array(bytes, [start, size, short]) {
  if (!short) return new Float64Array(bytes.slice(start, start + 8 * size).buffer);
  const bits = new Uint32Array(size);
  for (let k = 0, sum = 0, at = start; k < size; k++, at++) {
    sum += (bytes[at] << 8) | (bytes[at + size] << 16) | (bytes[at + 2 * size] << 24);
    bits[k] = sum >>>= 0;
  }
  return new Float32Array(bits.buffer);
}

async function unpacked(holder) {
  const bytes = new Uint8Array(await unzipped(holder));
  const end = bytes.indexOf(10);
  const arrays = bytes.subarray(end + 1);
  const head = new TextDecoder().decode(bytes.subarray(0, end));
  return JSON.parse(head, (_, value) => (value?.packed ? array(arrays, value.packed) : value));
}

// Called by the library, as `packing.py` has arranged. Lines and points are part of its core.
globalThis.neededKinds = (loaders) => {
  const [kinds, missing] = [[], new Set(["bar", "heatmap"])];
  for (const load of loaders) {
    if (!missing.size) break;
    kinds.push(load());
    missing.delete(kinds.at(-1).name);
  }
  return kinds;
};

// From an address, the browser compiles the library on another thread while the data is unpacked.
const library = [await unzipped(document.getElementById("library"))];
const src = URL.createObjectURL(new Blob(library, { type: "text/javascript" }));
const loaded = new Promise((onload) => element(document.head, "script", { src, onload }));
for (const holder of document.querySelectorAll("figure > script")) {
  const [data] = await Promise.all([unpacked(holder), loaded]);
  const figure = holder.parentNode;
  const live = element(figure, "div", { className: "live" });
  figure.prepend(live);
  figure.classList.add("explored");
  await (data.panels ? chart(live, data) : new Maps(live, data).start());
  await new Promise((resume) => setTimeout(resume)); // each can be used before the next is drawn
}
document.body.dataset.ready = Math.round(performance.now());
