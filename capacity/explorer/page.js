// What only the browser can know: that a value is half typed, that the server has not yet had an
// action, or that the connection is gone. In each case the answers fade, and the status says why.
// Bokeh calls `start` and `disconnect`. `shared` is the model `Shared` of page.py.
const explorer = (() => {
  const SILENCE_MS = 5000, RETRY_MS = 1000
  const visit = document.body.querySelector("main").dataset.visit
  const [note, download] = ["note", "download"].map(id => document.getElementById(id))
  let shared = null
  let box = null  // The text box whose value is typed and not yet applied.
  let connection = "open"  // Or "silent", "lost", or "forgotten" by a server that was restarted.
  let remark = "", silence = null, naming = null
  let wantsFile = false, refusalsSeen = null

  const waiting = () => shared != null && shared.received != shared.sent
  const offline = () => connection == "lost" || connection == "forgotten"
  const isTextBox = element => element.matches?.("input[type=text]")

  // Writing even the same text lays the page out again, and a screen reader repeats it.
  function write(element, text) {
    if (element.textContent != text) element.textContent = text
  }

  function warning() {
    if (connection == "forgotten")
      return "The server was restarted, and lacks your changes. Download the switch, then reload."
    if (connection == "lost")
      return "No connection to capacity explore. Your changes are kept while it runs. Trying again…"
    if (connection == "silent") return "No reply from capacity explore yet."
    return ""
  }

  function update() {
    if (!waiting()) {
      clearTimeout(silence)
      if (connection == "silent") connection = "open"
    }
    const fileIsCurrent = shared != null && !waiting() && shared.file_is_current
    if (wantsFile && (fileIsCurrent || offline())) save()
    write(note, warning() || (box ? "Press Enter to apply." : waiting() ? "Working…" : remark))
    document.body.classList.toggle("stale", box != null || waiting() || offline())
    document.body.classList.toggle("warned", warning() != "")
    for (const part of document.querySelectorAll(".needs-server")) part.inert = offline()
    const lacks = offline() && (box != null || !fileIsCurrent)
    write(download, `Download switch.toml${lacks ? " without the last change" : ""}`)
  }

  function save() {
    const refused = refusalsSeen != null && shared.refusals > refusalsSeen
    wantsFile = false
    refusalsSeen = null
    if (refused || !shared.file) {
      remark = `Not downloaded: ${refused ? "a value was refused" : "there is no file"}.`
      return
    }
    const link = document.createElement("a")
    link.download = "switch.toml"
    link.href = URL.createObjectURL(new Blob([shared.file], {type: "application/toml"}))
    link.click()
    setTimeout(() => URL.revokeObjectURL(link.href), 60000)
  }

  // Messages keep their order, so when this count comes back, the action before it has been taken.
  function countAction() {
    if (offline()) return
    remark = ""
    clearTimeout(silence)
    silence = setTimeout(() => { if (!offline()) connection = "silent"; update() }, SILENCE_MS)
    shared.sent += 1
  }

  // Bokeh gives a slider's handle no name, and reads out its position in place of its value.
  function nameSliders() {
    for (const {model, shadow_el} of Bokeh.index.all_views()) {
      if (model.type != "Slider") continue
      const handle = shadow_el.querySelector("[role=slider]")
      handle?.setAttribute("aria-label", model.tags[0])
      handle?.setAttribute("aria-valuetext", model.tags[1])
    }
  }

  function start(model) {
    shared = model
    shared.document.on_change(event => {
      const clicked = ["button_click", "tap"].includes(event.msg_data?.event_name)
      if (visit && event.sync && (clicked || event.attr == "value")) countAction()
      update()
      clearTimeout(naming)
      naming = setTimeout(nameSliders, 200)
    })
    nameSliders()
    download.disabled = false
    update()
  }

  // Bokeh's own reconnection gives up, and needs a session and a token that both expire. A reload
  // needs neither, since the server keeps each visit's changes under the name in the address.
  async function disconnect() {
    connection = "lost"
    if (box != null || waiting()) sessionStorage.setItem("unsent", "yes")
    update()
    while (connection == "lost") {
      await new Promise(resolve => setTimeout(resolve, RETRY_MS))
      const options = {cache: "no-store", signal: AbortSignal.timeout(SILENCE_MS)}
      const reply = await fetch(`visits/${visit}`, options).catch(() => null)
      if (reply?.ok) return location.reload()
      if (reply?.status == 404) connection = "forgotten"
    }
    update()
  }

  const listen = (name, react) => addEventListener(name, event => {
    react(event.composedPath()[0], event)
    update()
  }, true)
  listen("input", target => { if (isTextBox(target)) box = target })
  listen("focusout", () => { if (!offline()) box = null })
  listen("pointerdown", target => {
    if (target == download) refusalsSeen = shared?.refusals
    if (target != box) box?.blur()  // This applies the value. Sliders and plots take no focus.
  })
  listen("click", target => { if (target == download) wantsFile = true })
  listen("focusin", () => shared && nameSliders())
  listen("keydown", (target, event) => {
    if (event.key == "Enter" && target == box) box = null
    if (event.key?.toLowerCase() == "z" && (event.ctrlKey || event.metaKey) && !box && !offline()) {
      event.preventDefault()
      const button = document.getElementById(event.shiftKey ? "redo" : "undo")
      button?.shadowRoot.querySelector("button").click()
    }
  })

  if (visit) {
    // Going back shows the browser's stored copy of the page, whose session is over.
    const cameBack = performance.getEntriesByType("navigation")[0]?.type == "back_forward"
    addEventListener("pageshow", event => event.persisted && location.reload())
    if (cameBack) location.reload()
    else history.replaceState(null, "", `?visit=${visit}`)
    if (sessionStorage.getItem("unsent"))
      remark = "The connection is back. Your last change may not have arrived, so check it."
    sessionStorage.removeItem("unsent")
  }
  return {start, disconnect}
})()
