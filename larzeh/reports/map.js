// Zooms and pans each map: by its buttons, the wheel with Ctrl, a double click and a drag. Marks keep their size.

const KM_PER_DEGREE = 111.19;

function roundStep(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return power * [5, 2, 1].find((factor) => factor * power <= most);
}

function startMap(figure) {
  const [svg, { box, west, east, south, north }] = [figure.querySelector("svg"), JSON.parse(figure.dataset.map)];
  const [left, top, width, height] = box;
  const centre = { x: left + width / 2, y: top + height / 2 };
  const marks = [...svg.querySelectorAll("[cx], .site")].map((node) => {
    const { e, f } = node.transform.baseVal[0]?.matrix ?? { e: node.cx.baseVal.value, f: node.cy.baseVal.value };
    return { node, x: e, y: f };
  });
  const [grid, scale] = [svg.querySelector(".axes"), svg.querySelector(".scale")];
  let view = { zoom: 1, x: 0, y: 0 };

  // Round values of a coordinate that are in view, with their places. `from` and `to` are its ends at no zoom.
  function ticks(from, to, start, length, shift) {
    const valueAt = (place) => from + (((place - shift) / view.zoom - start) / length) * (to - from);
    const [low, high] = [valueAt(start), valueAt(start + length)].sort((a, b) => a - b);
    const step = roundStep((high - low) / 2.5);
    const values = Array.from({ length: Math.floor(high / step) - Math.ceil(low / step) + 1 }, (_, n) => (Math.ceil(low / step) + n) * step);
    const label = (value) => Number((value - 360 * Math.round(value / 360)).toFixed(5));
    return values.map((value) => [(start + ((value - from) / (to - from)) * length) * view.zoom + shift, label(value)]);
  }

  // A name that would run into another waits for a closer zoom.
  function showNames() {
    const names = [...svg.querySelectorAll(".site text")].map((name) => [name, name.getBoundingClientRect()]);
    const taken = [];
    for (const [name, box] of names) {
      const isFree = taken.every((other) => box.right < other.left || other.right < box.left || Math.abs(box.top - other.top) > 0.75 * box.height);
      name.style.visibility = isFree ? "" : "hidden";
      if (isFree && box.width) taken.push(box);
    }
  }

  function draw() {
    for (const { node, x, y } of marks) {
      const [atX, atY] = [x * view.zoom + view.x, y * view.zoom + view.y];
      node.style.display = atX < left || atX > left + width || atY < top || atY > top + height ? "none" : "";
      if (node.cx) [node.cx.baseVal.value, node.cy.baseVal.value] = [atX, atY];
      else node.setAttribute("transform", `translate(${atX} ${atY})`);
    }
    showNames();
    grid.innerHTML = [
      ...ticks(west, east, left, width, view.x).map(
        ([x, text]) => `<path class="grid" d="M${x} ${top}v${height}"/><text x="${x}" y="${top + height + 16}" text-anchor="middle">${text}</text>`,
      ),
      ...ticks(north, south, top, height, view.y).map(
        ([y, text]) => `<path class="grid" d="M${left} ${y}h${width}"/><text x="${left - 5}" y="${y + 4}" text-anchor="end">${text}</text>`,
      ),
    ].join("");
    const unitsPerKm = (height * view.zoom) / ((north - south) * KM_PER_DEGREE);
    const km = roundStep(120 / unitsPerKm);
    const [x, y] = [left + 10, top + height - 10];
    scale.innerHTML = `<path d="M${x} ${y - 5}v5h${km * unitsPerKm}v-5"/><text x="${x + 4}" y="${y - 6}">${Number(km.toPrecision(1))} km</text>`;
  }

  function zoomBy(wish, at, to = at) {
    const factor = Math.min(4096, view.zoom * wish) / view.zoom;
    view = { zoom: view.zoom * factor, x: to.x + (view.x - at.x) * factor, y: to.y + (view.y - at.y) * factor };
    if (view.zoom <= 1) view = { zoom: 1, x: 0, y: 0 };
    svg.style.touchAction = view.zoom > 1 ? "none" : "";
    draw();
  }

  // The buttons close in on the middle of the earthquakes that are in view.
  function amongEarthquakes() {
    const shown = marks.filter(({ node }) => node.cx && !node.style.display);
    const median = (name) => shown.map(({ node }) => node[name].baseVal.value).sort((a, b) => a - b)[shown.length >> 1];
    return shown.length ? { x: median("cx"), y: median("cy") } : centre;
  }

  const pointOf = ({ clientX, clientY }) => new DOMPoint(clientX, clientY).matrixTransform(svg.getScreenCTM().inverse());
  const [closer, farther] = figure.querySelectorAll("button");
  let held = null;
  closer.addEventListener("click", () => zoomBy(2, amongEarthquakes(), centre));
  farther.addEventListener("click", () => zoomBy(0.5, centre));
  svg.addEventListener("dblclick", (event) => zoomBy(2, pointOf(event)));
  svg.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    zoomBy(event.deltaY < 0 ? 1.25 : 0.8, pointOf(event));
  });
  svg.addEventListener("pointerdown", (event) => (held = pointOf(event)));
  svg.addEventListener("pointermove", (event) => {
    if (event.buttons && held) zoomBy(1, held, (held = pointOf(event)));
  });
  draw();
}

document.querySelectorAll("[data-map]").forEach(startMap);
