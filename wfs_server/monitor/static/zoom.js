// Zooms and moves the picture of the frame: by buttons, keys, the wheel or dragging.

const STEP = 2;
const LEAST_PX = 24; // across the view, which is a small cell and its rim
const DRAG_PX = 4; // a pointer that has moved so far is no click

export class Zoom {
  constructor(view, zoomIn, zoomOut) {
    this.view = view;
    this.reset(1, 1);
    zoomIn.onclick = () => this.by(STEP);
    zoomOut.onclick = () => this.by(1 / STEP);
    view.onkeydown = (event) => this.onKey(event);
    view.onwheel = (event) => {
      event.preventDefault();
      this.by(event.deltaY < 0 ? Math.SQRT2 : Math.SQRT1_2, this.pointed(event));
    };
    view.onpointerdown = (event) => (this.grip = { at: this.pointed(event), x: event.clientX, y: event.clientY, dragged: false });
    view.onpointermove = (event) => this.onDrag(event);
  }

  reset(columns, rows) {
    Object.assign(this, { columns, rows, factor: 1, x: columns / 2, y: rows / 2 });
    this.apply();
  }

  pointed({ clientX, clientY }) {
    return new DOMPoint(clientX, clientY).matrixTransform(this.view.getScreenCTM().inverse());
  }

  // The point `about` stays where it is on the screen.
  by(step, about = this) {
    const factor = Math.max(Math.min(this.factor * step, this.columns / LEAST_PX), 1);
    const kept = this.factor / factor;
    Object.assign(this, { factor, x: about.x + (this.x - about.x) * kept, y: about.y + (this.y - about.y) * kept });
    this.apply();
  }

  onKey(event) {
    const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const step = { "+": STEP, "=": STEP, "-": 1 / STEP }[event.key];
    if (event.ctrlKey || event.metaKey || !(move || step)) return;
    event.preventDefault();
    if (step) return this.by(step);
    this.x += (move[0] * this.columns) / this.factor / 4;
    this.y += (move[1] * this.rows) / this.factor / 4;
    this.apply();
  }

  onDrag(event) {
    if (!event.buttons || !this.grip) return;
    this.grip.dragged ||= Math.hypot(event.clientX - this.grip.x, event.clientY - this.grip.y) > DRAG_PX;
    const at = this.pointed(event);
    this.x += this.grip.at.x - at.x;
    this.y += this.grip.at.y - at.y;
    this.apply();
  }

  apply() {
    const [width, height] = [this.columns / this.factor, this.rows / this.factor];
    this.x = Math.min(Math.max(this.x, width / 2), this.columns - width / 2);
    this.y = Math.min(Math.max(this.y, height / 2), this.rows - height / 2);
    this.view.setAttribute("viewBox", `${this.x - width / 2 - 0.5} ${this.y - height / 2 - 0.5} ${width} ${height}`);
    this.view.style.setProperty("--thin", 1 / Math.sqrt(this.factor));
    this.view.classList.toggle("zoomed", this.factor > 1);
  }
}
