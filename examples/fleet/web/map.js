// The map. It has no tiles: the roads are the places where vehicles have been.

/** @typedef {{latitude: number, longitude: number}} Point */
/** @typedef {{vehicle: string, point: Point | null, speed: number | null, violation: boolean}} Marker */
/** @typedef {(point: Point) => [number, number]} Projection */

const MARGIN = 36;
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
  /** @type {Projection} */
  #project = () => [0, 0];
  /** Roads and towns, which change far less often than the markers move. */
  #ground = document.createElement("canvas");
  #canvas;
  #style;
  #framesLeft = 0;

  /** @param {HTMLCanvasElement} canvas */
  constructor(canvas) {
    this.#canvas = canvas;
    this.#style = getComputedStyle(canvas);
  }

  /**
   * @param {Marker[]} markers
   * @param {Record<string, Point>} towns
   */
  show(markers, towns) {
    this.#markers = markers.toSorted((a, b) => Number(a.violation) - Number(b.violation));
    const points = this.tracks.concat(markers.flatMap((marker) => marker.point ?? []));
    if (points.length === 0) return;
    this.#project = fit(points, this.#canvas.clientWidth, this.#canvas.clientHeight);
    this.#drawGround(towns);
    if (this.#framesLeft === 0) requestAnimationFrame(() => this.#drawFrame());
    this.#framesLeft = 30;
  }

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

  /** @param {Record<string, Point>} towns */
  #drawGround(towns) {
    const pen = this.#begin(this.#ground);
    pen.fillStyle = this.#colour("road");
    for (const point of this.tracks) {
      const [x, y] = this.#project(point);
      pen.fillRect(x - 1, y - 1, 2, 2);
    }
    pen.font = "11px system-ui, sans-serif";
    pen.fillStyle = pen.strokeStyle = this.#colour("faint");
    /** @type {[number, number, number][]} */
    const labels = [];
    for (const [name, centre] of Object.entries(towns)) {
      const [x, y] = this.#project(centre);
      const end = x + pen.measureText(name).width + 14;
      if (labels.some(([left, right, top]) => x < right && left < end && Math.abs(top - y) < 14)) continue;
      labels.push([x, end, y]);
      pen.strokeRect(x - 2, y - 2, 4, 4);
      pen.fillText(name, x + 7, y + 4);
    }
  }

  #drawFrame() {
    const pen = this.#begin(this.#canvas);
    pen.drawImage(this.#ground, 0, 0, this.#canvas.clientWidth, this.#canvas.clientHeight);
    pen.strokeStyle = this.#colour("page");
    pen.font = "600 11px system-ui, sans-serif";
    const radius = this.#markers.length > CROWD ? 3.2 : 5;
    for (const { vehicle, point, speed, violation } of this.#markers) {
      if (!point) continue;
      const [x, y] = this.#project(this.#approach(vehicle, point));
      pen.fillStyle = this.#colour(violation ? "speeding" : (speed ?? 0) < 1 ? "standing" : "moving");
      if (violation) {
        pen.fillText(vehicle, x + 13, y - 6);
        pen.globalAlpha = 0.25;
        disc(pen, x, y, 12);
        pen.globalAlpha = 1;
      }
      disc(pen, x, y, radius);
      pen.stroke();
    }
    this.#framesLeft -= 1;
    if (this.#framesLeft > 0) requestAnimationFrame(() => this.#drawFrame());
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
