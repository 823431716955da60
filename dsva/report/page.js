function choose(place) {
  for (const panel of document.querySelectorAll("[data-panel]"))
    panel.hidden = panel.dataset.panel !== place;
  for (const marker of document.querySelectorAll("[data-place]"))
    marker.classList.toggle("chosen", marker.dataset.place === place);
}
for (const marker of document.querySelectorAll("[data-place]")) {
  const show = () => {
    choose(marker.dataset.place);
    if (marker.tagName === "TR") document.getElementById("locations").scrollIntoView();
  };
  marker.addEventListener("click", show);
  marker.addEventListener("keydown", (event) => event.key === "Enter" && show());
}
choose("0");
