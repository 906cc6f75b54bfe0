// The settings form. Each change goes to the server at once, and shows for every viewer.

export class SettingsForm {
  constructor(form, send) {
    this.fields = form.elements;
    form.addEventListener("submit", (event) => event.preventDefault());
    form.addEventListener("input", () => (this.fields.shown.value = this.fields.sensitivity.value));
    form.addEventListener("change", ({ target }) => send(this.#change(target.name)));
  }

  show(stream) {
    const { low, high, count, sensitivity, shown } = this.fields;
    const set = (field, value) => field === document.activeElement || (field.value = value);
    [low, high].forEach((field, index) => {
      set(field, stream.band_hz?.[index] ?? "");
      field.placeholder = Math.round(stream.analysed_band_hz[index]);
    });
    set(count, stream.n_sources ?? "");
    set(sensitivity, stream.sensitivity_db);
    shown.value = sensitivity.value;
  }

  #change(name) {
    const { low, high, count, sensitivity } = this.fields;
    if (name === "count") return { n_sources: Number(count.value) || null };
    if (name === "sensitivity") return { sensitivity_db: Number(sensitivity.value) };
    const edges = [low, high].map((field) => Number(field.value || field.placeholder));
    return { band_hz: low.value || high.value ? edges : null };
  }
}
