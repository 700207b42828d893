// Shows the embedded frame that a widget's sliders select. Frames are in row-major order.
document.addEventListener("input", ({ target }) => {
  const widget = target.closest(".kslit-widget");
  if (!widget) return;
  widget.frames ??= JSON.parse(widget.querySelector("script").textContent);
  let frame = 0;
  for (const slider of widget.querySelectorAll("input[type=range]")) {
    const labels = JSON.parse(slider.dataset.labels);
    frame = frame * labels.length + slider.valueAsNumber;
    slider.nextElementSibling.textContent = labels[slider.value];
    slider.setAttribute("aria-valuetext", labels[slider.value]);
  }
  widget.querySelector("img").src = `data:image/png;base64,${widget.frames[frame]}`;
});
