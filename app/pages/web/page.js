// Unpacks what `packing.py` made, and puts a live figure in place of each still one.

async function unzipped(holder) {
  const text = atob(holder.dataset.packed);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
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

async function unpacked(figure) {
  const bytes = await unzipped(figure);
  const end = bytes.indexOf(10);
  const arrays = bytes.subarray(end + 1);
  const head = new TextDecoder().decode(bytes.subarray(0, end));
  return JSON.parse(head, (_, value) => (value?.packed ? array(arrays, value.packed) : value));
}

const library = await unzipped(document.getElementById("library"));
element(document.head, "script", { textContent: new TextDecoder().decode(library) });
for (const figure of document.querySelectorAll("figure[data-packed]")) {
  const data = await unpacked(figure);
  const live = element(figure, "div", { className: "live" });
  figure.prepend(live);
  figure.classList.add("explored");
  await (data.panels ? chart(live, data) : new Maps(live, data).start());
}
document.body.dataset.ready = Math.round(performance.now());
