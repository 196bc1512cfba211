// The map. It has no tiles: the roads are the places where vehicles have been.

/** @typedef {{latitude: number, longitude: number}} Point */
/** @typedef {{vehicle: string, point: Point | null, speed: number | null, violation: boolean}} Marker */
/** @typedef {{text: string, x: number, y: number, colour: string}} Label */
/** @typedef {(point: Point) => [number, number]} Projection */

const MARGIN = 36;
const MAX_ZOOM = 30;
const GLIDE_FRAMES = 30;
const KM_PER_DEGREE = 111.2;
/** With more vehicles than this, the markers shrink. */
const CROWD = 100;

export class FleetMap {
  /** @type {Point[]} */
  tracks = [];
  /** @type {Map<string, Point>} Where each marker is drawn, on its way to where the vehicle is. */
  #drawn = new Map();
  /** @type {Marker[]} */
  #markers = [];
  /** @type {Record<string, Point>} */
  #towns = {};
  /** @type {Projection} */
  #fitted = () => [0, 0];
  /** How the user has zoomed and dragged the fitted map. */
  #view = { zoom: 1, x: 0, y: 0 };
  /** The roads, which change far less often than the markers move. */
  #ground = document.createElement("canvas");
  #canvas;
  #style;
  #framesLeft = 0;

  /** @param {HTMLCanvasElement} canvas */
  constructor(canvas) {
    this.#canvas = canvas;
    this.#style = getComputedStyle(canvas);
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      const { zoom, x, y } = this.#view;
      const factor = Math.min(MAX_ZOOM / zoom, Math.exp(-event.deltaY / 400));
      const [dx, dy] = [(x - event.offsetX) * factor, (y - event.offsetY) * factor];
      this.#view = { zoom: zoom * factor, x: event.offsetX + dx, y: event.offsetY + dy };
      if (this.#view.zoom <= 1) this.#view = { zoom: 1, x: 0, y: 0 };
      this.#redraw();
    });
    canvas.addEventListener("mousemove", (event) => {
      if (event.buttons !== 1) return;
      this.#view.x += event.movementX;
      this.#view.y += event.movementY;
      this.#redraw();
    });
  }

  /**
   * @param {Marker[]} markers
   * @param {Record<string, Point>} towns
   */
  show(markers, towns) {
    this.#markers = markers.toSorted((a, b) => Number(a.violation) - Number(b.violation));
    this.#towns = towns;
    const points = this.tracks.concat(markers.flatMap((marker) => marker.point ?? []));
    this.#fitted = fit(points, this.#canvas.clientWidth, this.#canvas.clientHeight);
    this.#redraw();
  }

  /** @type {Projection} */
  #project = (point) => {
    const [x, y] = this.#fitted(point);
    return [x * this.#view.zoom + this.#view.x, y * this.#view.zoom + this.#view.y];
  };

  /** @param {string} name */
  #colour(name) {
    return this.#style.getPropertyValue(`--${name}`);
  }

  /**
   * Clears `canvas`, and gives it the size of the map.
   * @param {HTMLCanvasElement} canvas
   */
  #begin(canvas) {
    canvas.width = this.#canvas.clientWidth * devicePixelRatio;
    canvas.height = this.#canvas.clientHeight * devicePixelRatio;
    const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    pen.scale(devicePixelRatio, devicePixelRatio);
    return pen;
  }

  #redraw() {
    const pen = this.#begin(this.#ground);
    pen.fillStyle = this.#colour("road");
    for (const point of this.tracks) {
      const [x, y] = this.#project(point);
      pen.fillRect(x - 1, y - 1, 2, 2);
    }
    if (this.#framesLeft === 0) requestAnimationFrame(() => this.#drawFrame());
    this.#framesLeft = GLIDE_FRAMES;
  }

  #drawFrame() {
    this.#framesLeft -= 1;
    if (this.#framesLeft > 0) requestAnimationFrame(() => this.#drawFrame());
    const pen = this.#begin(this.#canvas);
    pen.drawImage(this.#ground, 0, 0, this.#canvas.clientWidth, this.#canvas.clientHeight);
    pen.strokeStyle = this.#colour("panel");
    const radius = this.#markers.length > CROWD ? 3.2 : 5;
    /** @type {Label[]} */
    const labels = Object.entries(this.#towns).map(([text, centre]) => {
      const [x, y] = this.#project(centre);
      return { text, x, y: y - 11, colour: this.#colour("faint") };
    });
    for (const { vehicle, point, speed, violation } of this.#markers) {
      if (!point) continue;
      const [x, y] = this.#project(this.#approach(vehicle, point));
      const colour = this.#colour(violation ? "speeding" : (speed ?? 0) < 1 ? "standing" : "moving");
      pen.fillStyle = colour;
      if (violation) {
        labels.push({ text: vehicle, x, y: y - 19, colour });
        pen.globalAlpha = 0.25;
        disc(pen, x, y, 12);
        pen.globalAlpha = 1;
      }
      disc(pen, x, y, radius);
      pen.stroke();
    }
    drawLabels(pen, labels);
  }

  /**
   * Moves a marker part of the way, so that it glides.
   * @param {string} vehicle
   * @param {Point} target
   */
  #approach(vehicle, target) {
    const drawn = this.#drawn.get(vehicle) ?? { ...target };
    drawn.latitude += (target.latitude - drawn.latitude) * 0.15;
    drawn.longitude += (target.longitude - drawn.longitude) * 0.15;
    this.#drawn.set(vehicle, drawn);
    return drawn;
  }
}

/**
 * @param {CanvasRenderingContext2D} pen
 * @param {number} x
 * @param {number} y
 * @param {number} radius
 */
function disc(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
}

/**
 * Leaves out a label that would cover an earlier one.
 * @param {CanvasRenderingContext2D} pen
 * @param {Label[]} labels
 */
function drawLabels(pen, labels) {
  Object.assign(pen, { font: "600 11px system-ui, sans-serif", textAlign: "center", lineWidth: 4, lineJoin: "round" });
  /** @type {{x: number, y: number, reach: number}[]} */
  const placed = [];
  for (const { text, x, y, colour } of labels) {
    const reach = pen.measureText(text).width / 2 + 3;
    if (placed.some((other) => Math.abs(other.x - x) < other.reach + reach && Math.abs(other.y - y) < 14)) continue;
    placed.push({ x, y, reach });
    pen.fillStyle = colour;
    pen.strokeText(text, x, y + 4);
    pen.fillText(text, x, y + 4);
  }
}

/**
 * The projection that shows `points` as large as fits.
 * @param {Point[]} points
 * @param {number} width
 * @param {number} height
 * @returns {Projection}
 */
function fit(points, width, height) {
  const [south, north] = span(points.map((point) => point.latitude));
  const [west, east] = span(points.map((point) => point.longitude));
  const shrink = Math.cos((((south + north) / 2) * Math.PI) / 180);
  const scale = Math.min((width - 2 * MARGIN) / ((east - west) * shrink), (height - 2 * MARGIN) / (north - south));
  return ({ latitude, longitude }) => [
    width / 2 + (longitude - (west + east) / 2) * shrink * scale,
    height / 2 - (latitude - (south + north) / 2) * scale,
  ];
}

/**
 * The range of all but a few strays, widened to whole kilometres so that the map seldom shifts.
 * @param {number[]} degrees
 * @returns {[number, number]}
 */
function span(degrees) {
  const sorted = Float64Array.from(degrees).sort();
  const strays = Math.floor(sorted.length / 200);
  const [low = 0, high = 0] = [sorted.at(strays), sorted.at(-1 - strays)];
  return [Math.floor(low * KM_PER_DEGREE) / KM_PER_DEGREE, Math.floor(high * KM_PER_DEGREE + 1) / KM_PER_DEGREE];
}
